/** The scheduler's times. */

/** So many usual block times, but no less than the least: thus the same rules suit a link of any speed. */
export interface ScaledDuration {
  blockTimes: number
  minMs: number
  /** Peers that grow slower step by step must not stretch the wait for the tracker past a reader's timeout. */
  maxMs?: number
}

export const tuning = {
  /** A late request is also put to another source: sooner when nothing else is left to ask for. */
  hedge: { blockTimes: 4, minMs: 1000, maxMs: 8000 },
  endgame: { blockTimes: 2, minMs: 100, maxMs: 8000 },
  /** Its peer is then given up and reported. */
  giveUp: { blockTimes: 8, minMs: 5000 },
  /** Time with nothing on its way, after which the tracker is asked for blocks that it has already sent to others. */
  stall: { blockTimes: 4, minMs: 2000, maxMs: 6000 },
  /** Between two askings of a neighbour for news: less once the tracker has sent all, since little more is to come. */
  havePoll: { blockTimes: 1, minMs: 5 },
  finalHavePoll: { blockTimes: 0.25, minMs: 5 },
  tickMs: { min: 10, max: 100 },
  /** How long a new neighbour has to show its worth. */
  trial: { blockTimes: 4, minMs: 200 },
  /** How long the tracker is spared while a complete holder is being dialled. */
  dialGraceMs: 1000,
  /** Rests after Busy, and between askings of a tracker that has nothing new. They double up to the most. */
  backoffMs: { min: 50, max: 500 },
  /** Answers in a row with nothing, after which a peer that only might have a bundle's files is left. */
  maxEmptyReplies: 8,
  /** How long a peer is avoided after a fault other than wrong bytes. */
  banMs: 15_000,
}
