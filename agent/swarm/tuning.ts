/** The timeouts and intervals of the scheduler, of chains and of the followers of ingests. */

/** A duration given as a multiple of the mean block time, within limits, so that one rule suits links of any speed. */
export interface ScaledDuration {
  blockTimes: number
  minMs: number
  /** Without a cap, peers that slow down gradually could delay the fallback to the tracker past a reader's timeout. */
  maxMs?: number
}

export const tuning = {
  /**
   * The follower of an ingest asks for more of the list at most every `listMs`. It looks for `pageBlocks` at a time in the cache,
   * and changes to a stream once it has lacked `missingBlocks` more than it has found. It joins again `rejoinMs` after a stream has
   * ended, unless `idleStreams` in a row have brought nothing. Near the end, it measures its rate over `rateMs`.
   */
  ingest: { listMs: 50, pageBlocks: 256, missingBlocks: 4, rejoinMs: 100, idleStreams: 4, rateMs: 5000 },
  /** After this long, a request is hedged: its block may also be requested from another source. */
  hedge: { blockTimes: 4, minMs: 1000, maxMs: 8000 },
  /** Replaces `hedge` in the endgame, when every missing block has been requested. */
  endgame: { blockTimes: 2, minMs: 100, maxMs: 8000 },
  /** After this long without an answer, a peer is dropped and reported. */
  giveUp: { blockTimes: 8, minMs: 5000 },
  /** After this long with no block expected, the tracker is asked for blocks that it has already sent to others. */
  stall: { blockTimes: 4, minMs: 2000, maxMs: 6000 },
  /** The interval at which an idle neighbour is polled for have messages. */
  havePoll: { blockTimes: 1, minMs: 5, maxMs: 500 },
  /** Replaces `havePoll` once the tracker has sent every block. It is shorter, because the download is nearly done. */
  finalHavePoll: { blockTimes: 0.25, minMs: 5, maxMs: 500 },
  /** A run is what the link carries in this time, so it is one block on a slow link. */
  runMs: 25,
  /**
   * If the link is faster than the download, a run may take this many times as long, because fewer requests take less CPU.
   * It is bounded, since a sender that limits its uploads looks the same.
   */
  runStretch: 4,
  /**
   * A download of at most `blocks` would spend most of a slow start on round trips, so it begins with up to `requests`
   * requests to the tracker.
   */
  quickStart: { blocks: 8, requests: 4 },
  /** A run cannot be passed on until all of it has arrived, so a herd cuts a blob into this many runs at least. */
  leastRunsInHerd: 128,
  /**
   * A member of a chain that is told to probe does so after `firstMs`, and then after `backoff` times as long each time,
   * while `leastLeftMs` of its stream remain. It asks the tracker for `runMs` worth of blocks, but for at most
   * `mostShare` of the blob, and leaves the chain if they come `times` as fast as its stream.
   */
  chainProbe: { firstMs: 600, backoff: 32, leastLeftMs: 2000, runMs: 100, mostShare: 1 / 200, times: 2.5 },
  tickMs: { min: 10, max: 100 },
  /** How long a new neighbour is kept before it may be replaced. */
  trial: { blockTimes: 4, minMs: 200 },
  /** How long requests to the tracker are held back while a peer with the whole blob is being dialled. */
  dialGraceMs: 1000,
  /** The backoff after a peer or the tracker declines a request. It doubles from `min` to `max`. */
  backoffMs: { min: 50, max: 500 },
  /** An unsure peer, which may or may not have a bundle's files, is dropped after this many empty replies in a row. */
  maxEmptyReplies: 8,
  /** How long a dropped peer is avoided. A peer that sent wrong bytes is avoided for the whole download. */
  banMs: 15_000,
}
