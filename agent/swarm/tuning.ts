/** The scheduler's times. */

/** So many usual block times, but no less than the least: thus the same rules suit a link of any speed. */
export interface Allowance {
  times: number
  leastMs: number
  /** Peers that grow slower step by step must not stretch the wait for the tracker past a reader's timeout. */
  mostMs?: number
}

export const tuning = {
  /** A late request is also put to another source: sooner when nothing else is left to ask for. */
  hedge: { times: 4, leastMs: 1000, mostMs: 8000 },
  endgame: { times: 2, leastMs: 100, mostMs: 8000 },
  /** Its peer is then given up and reported. */
  giveUp: { times: 8, leastMs: 5000 },
  /** Time with nothing on its way, after which the tracker is asked for blocks that it has already sent to others. */
  patience: { times: 4, leastMs: 2000, mostMs: 6000 },
  /** Between two askings of a neighbour for news: less once the tracker has sent all, since little more is to come. */
  news: { times: 1, leastMs: 5 },
  lastNews: { times: 0.25, leastMs: 5 },
  tickMs: { least: 10, most: 100 },
  /** How long a new neighbour has to show its worth. */
  trial: { times: 4, leastMs: 200 },
  /** How long the tracker is spared while a complete holder is being dialled. */
  dialGraceMs: 1000,
  /** Rests after Busy, and between askings of a tracker that has nothing new. They double up to the most. */
  restMs: { least: 50, most: 500 },
  /** Answers in a row with nothing, after which a peer that only might have a bundle's files is left. */
  blanks: 8,
  /** How long a peer is avoided after a fault other than wrong bytes. */
  banMs: 15_000,
}
