/** One departure, as the US Bureau of Transportation Statistics reports it. */
export interface Flight {
  /** Such as "2001/01/31 06:02". Time text with no zone is read as UTC. */
  readonly date: string;
  /** In minutes. Negative when early. */
  readonly delay: number;
  /** In miles. */
  readonly distance: number;
  readonly origin: string;
  readonly destination: string;
}
