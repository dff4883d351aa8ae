/** Every bound of the system, with its reason. The scheduler's times are in agent/fetch/tuning.ts. */

export const KiB = 1024
export const MiB = 1024 * KiB
export const GiB = 1024 * MiB

export const limits = {
  /** Block bounds are part of the format: changing one changes every block list. */
  minBlockBytes: 64 * KiB,
  averageBlockBytes: 256 * KiB,
  maxBlockBytes: MiB,
  /** A block list is held whole, at 44 bytes a block: about 40 MiB at this size. */
  maxBlobBytes: 256 * GiB,
  /** Linux's PATH_MAX. */
  maxPathBytes: 4096,
  /** `sun_path` on macOS, less its terminator. Linux allows 107. */
  maxSocketPathBytes: process.platform === 'linux' ? 107 : 103,
  /** Token and config files are a few lines; anything larger is the wrong file. */
  maxSettingsFileBytes: 64 * KiB,

  /** Linux's NAME_MAX. */
  maxNameBytes: 255,

  /** A tree is held whole. Its manifests together, and its paths together, may each take this much. */
  maxManifestBytes: 64 * MiB,
  /** Files, links and directories, with those of its includes and archives. */
  maxTreeEntries: 400_000,
  maxIncludes: 1000,
  /** Entries of the trees that an agent keeps ready. */
  readyTreeEntries: 400_000,
  /** A larger file of a tree has a download of its own, which can be resumed and shared with other askers. */
  bundledFileBytes: 32 * MiB,
  /** A bundle's swarm trades in pieces of about this size. Both are part of the protocol, as is what a file weighs at least. */
  pieceBytes: 512 * KiB,
  leastFileWeight: 2 * KiB,
  maxPieces: 2 ** 20,
  /** Bundles that move at once on an agent. */
  bundles: 4,
  /** While a tree is fetched, its files are indexed and announced this seldom. */
  bulkDelayMs: 8000,
  /** Lent files that are watched for writes. Each keeps about a kilobyte of the kernel's memory. */
  watchedFiles: 200_000,
  /** Files by which the tracker finds the agents that have much of a bundle already. */
  bundleSample: 16,
  /** Content whose block lists fit one reply, however short its blocks. */
  listedBytes: GiB,
  /** A file up to this long is published whole, with others, in one call. */
  wholeFileBytes: 512 * KiB,
  /** Entries of an origin directory that can be listed, and those in one reply, which fit even if all are long links. */
  maxDirectoryEntries: 1_000_000,
  listingPage: 200,

  /** A stranger can make us hold this much and no more. */
  maxHelloBytes: KiB,
  /** Fits a full batch or page several times over, and the status of several thousand agents. */
  maxHeaderBytes: MiB,
  /** Ids in one call. Their text is bounded too, since a path may be long. */
  maxBatchIds: 1000,
  maxBatchBytes: 256 * KiB,
  /** Blocks in one page of a block list: about 1 GiB of content. */
  blockListPage: 4096,
  /** Ranges in one request for an unsent block. */
  maxWantedRanges: 256,
  /** Fields in one request, counted before it is decoded: a tiny field costs far more to decode than to send. */
  maxRequestFields: 2000,
  /** Ids in a keep list. Tracker and agents hold it whole while they weed, at 8 bytes an id. */
  maxKeepIds: 10_000_000,
  /** A line of a keep list, unless it is all hex ids. */
  maxKeepLineLength: 64 * KiB,
  /** Unanswered calls on a link. A call costs one credit, and one more for each `creditBytes` that it carries. */
  connectionCredits: 128,
  creditBytes: 128 * KiB,

  /** Room for every agent of a large farm, and for all of them coming back at once. */
  maxConnections: 20_000,
  maxPendingHandshakes: 1024,
  /** A connection that has not proved itself by then is closed. */
  admissionMs: 10_000,
  heartbeatMs: 5000,
  /** A block whose receipt has not come by then is written off. */
  receiptMs: 60_000,
  /** Heartbeat periods without a byte received, or without a waiting byte sent, that end a link. */
  silentHeartbeats: 4,
  /** How long a call waits for long work before it answers with the progress so far. */
  pollMs: 1000,
  /** What `--timeout` is unless given. */
  defaultTimeoutMs: 30_000,

  /** Peers in one reply: enough to fetch from, too few for everyone to pick the same one. */
  peerSet: 12,
  /**
   * Blocks that a daemon holds in memory to send, in all and for one asker. After the lease, an asker that reads
   * slowly still uses up its own share, but no longer one of the common slots.
   */
  uploadSlots: { slots: 16, slotsEach: 4, leaseMs: 2000 },
  /**
   * Blocks on their way at once: out of the tracker, out of an agent, and into one download. Between these bounds the
   * number follows the measured rate and delay. The most is what 10 Gbit/s holds in 50 ms.
   */
  trackerWindow: { least: 4, most: 256 },
  uploadWindow: { least: 4, most: 256 },
  downloadWindow: { least: 5, most: 256 },
  /** Of those, between any two daemons: half of a link's credits. */
  requestsEach: 64,
  /** A herd's members get fresh peers this often while they wait for the tracker, within this rate for them all. */
  seedWaitMs: 300,
  seedAnswersPerSecond: 3000,
  /** How long blocks wait for a lane that is being dialled, before the stream carries them meanwhile. */
  laneWaitMs: 2000,
  /** What is cut in one go. A longer blob is cut and hashed in worker threads. */
  segmentBytes: 4 * MiB,
  /** Worker threads, if there are cores for them, and how long an idle one is kept. Each costs about 15 MB. */
  workers: 4,
  idleWorkerMs: 5000,
  /** Runs of ids that the tracker looks up at once, in all and for one asker, and the ids in a run. */
  lookupSlots: 8,
  lookupSlotsEach: 2,
  lookupRun: 100,
  /** Origin files hashed at once: this many small ones and this many large, so that small never waits for large. */
  indexingFiles: 2,
  smallFileBytes: 16 * MiB,
  /** I/O threads that the origin may hold, in all and for one entry of its top directory. The store has others. */
  originThreads: { slots: 8, slotsEach: 4 },
  /** A system call on the origin that takes longer is hung. A lookup by name rides out a hang for the second time. */
  originCallMs: 5000,
  originPatienceMs: 20_000,
  /** How often the tracker looks whether its origin is there. */
  originProbeMs: 5000,
  /** An origin file that is asked for is hashed again if that was last done this long ago. */
  originRehashMs: 7 * 86_400_000,
  /** Origin files that may wait to be hashed; further askers are told to ask again. */
  indexingQueue: 10_000,
  /** Bad peer reports that await a check, in all and from one reporter. Further ones are ignored. */
  disputes: 10_000,
  disputesEach: 16,
  /** File checks that run at once. */
  checks: 16,
  /** An agent must answer each step of a check in this time: a longest block at 2 Mbit/s, and a second to spare. */
  checkStepMs: 5000,
  /** A check that hashes more slowly than this is being dragged out. */
  slowestCheckBytesPerMs: 2 * KiB,
  /** Unfinished publishes of one agent. */
  uploadsEach: 32,
  /** Blocks in those together: what a largest blob has if each is as short as can be. */
  uploadBlocksEach: 2 ** 22,
  /** Small enough to copy forward quickly, large enough that a terabyte is a few thousand files. */
  volumeBytes: 256 * MiB,
  /** On a small disk volumes are smaller, so that the room which copying one forward takes is a small share. */
  leastVolumes: 32,
  /** A weed copies a volume forward when this share of it is dead. */
  deadShare: 0.1,
  /** How often the store looks for what has expired or is worth compacting, and for what a crash has left. */
  storeUpkeepMs: 2000,
  orphanSweepMs: 6 * 3_600_000,
  /** How long a blob that has lost its record keeps its blocks for those who were fetching it. */
  deferredDeleteMs: 3_600_000,
  /** Blobs of the different trees that are being fetched, at about 200 bytes each, and one agent's requests that pin them. */
  pinnedBlobs: 1_000_000,
  pinRequestsEach: 2000,
  /** What compaction copies while publishers wait. */
  compactionStepBytes: 4 * MiB,
  /** A weed goes on without an agent that has made no progress for this long, or is still at work after this. */
  weedStallMs: 5000,
  weedLongestMs: 10 * 60_000,
  /** Agents that have left are named in a weed's report: this many, for this long. */
  departedAgents: 2000,
  departedMs: 7 * 86_400_000,
  /** Trackers in a cluster, and those that hold each blob. */
  maxTrackers: 100,
  copies: 2,
  /** A tracker renews its lease this often, and loses it when it has missed so many renewals. */
  leaseBeatMs: 1000,
  leaseBeats: 5,
  /** A silent connection to Redis is made again after the first; a command fails after the second, well within `--timeout`. */
  redisSilenceMs: 3000,
  redisPatienceMs: 15_000,
  /** Another tracker must answer a call in this time, or one for blocks in thrice that. One that fails is passed over for a moment. */
  replicaCallMs: 5000,
  replicaRetryMs: 2000,
  /** Between two tries to mirror a blob, and before a round of repairs, so that what comes together is seen to together. */
  mirrorPauseMs: 300,
  /** Blobs that a tracker copies from others at once: of one short block, and longer. */
  shortCopies: { slots: 384, slotsEach: 256 },
  longCopies: { slots: 12, slotsEach: 8 },
  /** How often a tracker checks the mirrors of all its blobs; and how soon after a tracker has left, or a check has failed. */
  repairPassMs: 3_600_000,
  repairRestMs: 60_000,
  /** The share of the store that one value of a build tool's may take. A larger one would push out too much, perhaps in vain. */
  valueShare: 0.25,
  /** How long an agent passes over a tracker that cannot serve a call. */
  failoverMs: 30_000,
  /** Blobs that have been read, and wait to have their mirrors checked. */
  repairQueue: 100_000,
  /** Blocks are synced and indexed at least this often, which bounds the table of unindexed ones. */
  unsyncedBytes: 64 * MiB,
  /** What is written at once when one copy of the tracker's index is rebuilt from the other. */
  indexCopyBytes: 2 * MiB,
  /** Memory for block lists that were used lately. */
  blockListCacheBytes: 64 * MiB,

  /** Downloads that move at once on an agent; others wait their turn. */
  downloads: 16,
  /** Reads through that move at once on an agent, and how far each runs ahead of its reader. */
  readThroughs: 32,
  readAheadBytes: 8 * MiB,
  /** Without `--max-size`, the share of its file system that a cache may take. */
  cacheShare: 0.2,
  /** Without `--min-free`, an agent leaves this share of the file system free, or this much if that is less. */
  freeShare: 0.05,
  freeBytes: 5 * GiB,
  /** Cached files that are hashed at once for one request. */
  hashesAtOnce: 8,
  /** Slow enough that no build notices, and enough for 5 TB a week. */
  scrubBytesPerMs: 8 * KiB,
  /** A publish or a read through that has waited this long for its client no longer counts against those bounds. */
  idlePermitMs: 5000,
  /** Publishes that move at once on an agent. */
  publishes: 16,
  /** Memory for verified blocks, so that a block just fetched is not read back and hashed for each neighbour. */
  hotBlockBytes: 16 * MiB,
  /** Memory for the compressed form of blocks, which a herd passes on for longer than it needs the plain. */
  frameBytes: 32 * MiB,
  /** Memory for block buffers that wait to be used again. */
  spareBufferBytes: 8 * MiB,
  /** Connections to a daemon's --http, and the short bodies that are held whole at once. */
  httpClients: 4096,
  heldBodies: 128,
  /** A build tool's key, and what it stores beside the value. So many fit a reply even with the longest notes. */
  maxKeyBytes: KiB,
  maxNoteBytes: KiB,
  keysInReply: 500,
  /** An action result of Bazel's, and the Tree and Directory messages of one together. They are read whole. */
  maxMessageBytes: 64 * MiB,
  /** A build tool is told of a miss if the tracker has not answered by then, or its blob has not moved for so long. A short write fails then. */
  toolLookupMs: 3000,
  toolFetchMs: 10_000,
  /** Calls of each kind that an agent has under way for build tools. Requests that come meanwhile share the next call. */
  toolCalls: 4,
  /** The status page has ten minutes of throughput, the latest few events, and pictures of the largest swarms. */
  pageSampleMs: 2000,
  pageSamples: 300,
  pageEvents: 20,
  pageSwarms: 6,
  pageMembers: 64,
  pageCells: 128,
  /** Connections to an agent's socket. */
  localClients: 1024,
  /** Links to peers that no download uses: how many are kept, and for how long. */
  idleConnections: 32,
  idleConnectionMs: 10 * 60_000,
} as const
