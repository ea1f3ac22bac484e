await import(process.env.CHAOS_SUBJECT === "plain" ? "./plain.js" : "./onceflow.js");
