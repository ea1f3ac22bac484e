#define min(a, b) ((a) < (b) -> (a) : (b))
#define max(a, b) ((a) > (b) -> (a) : (b))
#define raise(variable, value) variable = max(variable, value)
#define lower(variable, value) variable = min(variable, value)
#define when(condition, action) if :: condition -> action :: else -> skip fi
#define UNBOUNDED 255

/*
 * A promise is a variable with a number of its own, so that Spin prints its name when it fails.
 * ONLY names the one to check, which shows that a mutant breaks that promise and not just any.
 */
#ifdef ONLY
#define check(promise, condition) assert(promise != ONLY || (condition))
#else
#define check(promise, condition) assert(promise == 0 || (condition))
#endif
