/**
 * The limits that shape the system's behaviour or are shared between modules, each with what it bounds and why. Small
 * local bounds stand beside the code that uses them, and the scheduler's times are in agent/swarm/tuning.ts.
 */

export const KiB = 1024
export const MiB = 1024 * KiB
export const GiB = 1024 * MiB

export const limits = {
  // Blocks and blobs

  /**
   * The shortest block that the chunker cuts, except for a blob's last. The three block sizes are part of the format:
   * changing one changes every block list.
   */
  minBlockBytes: 64 * KiB,
  /** The block size that the chunker aims for. */
  averageBlockBytes: 256 * KiB,
  /** The longest block. It is also the most that a frame carries unless its receiver has asked for a run. */
  maxBlockBytes: MiB,
  /** The largest blob. Its whole block list is held in memory, at 44 bytes a block: about 40 MiB at this size. */
  maxBlobBytes: 256 * GiB,
  /**
   * The longest run, which is consecutive blocks that are requested, read, sent and written together. Longer runs would
   * save little more work, and each takes this much memory while it is under way.
   */
  runBytes: 4 * MiB,
  /** The most blocks that an agent asks for in one run. This many nearly always fit in `runBytes`. */
  runBlocks: 8,

  // Paths and settings

  /** The longest path in an id or a tree. This is Linux's PATH_MAX. */
  maxPathBytes: 4096,
  /** The longest path of a Unix socket: the size of `sun_path` on Linux or macOS, less its terminator. */
  maxSocketPathBytes: process.platform === 'linux' ? 107 : 103,
  /** The largest token or config file. They have a few lines, so anything larger is the wrong file. */
  maxSettingsFileBytes: 64 * KiB,
  /** The longest component of a path. This is Linux's NAME_MAX. */
  maxNameBytes: 255,
  /** The longest name of a ref. It is no longer than a file's name can be, because the mount shows each ref as a link. */
  maxRefBytes: 255,
  /** The longest label of a published blob. A label is a file's name unless its publisher gives another. */
  maxLabelBytes: 255,

  // Trees and bundles

  /** The total size of a tree's manifests, and separately of its paths. The whole tree is held in memory. */
  maxManifestBytes: 64 * MiB,
  /** The files, links and directories of one tree, counting its includes and archives. All are held in memory. */
  maxTreeEntries: 400_000,
  /** The includes of one tree, at all depths. Each one is another manifest to fetch and parse. */
  maxIncludes: 1000,
  /** The total entries of the expanded trees that an agent caches in memory. It is enough for the largest tree. */
  readyTreeEntries: 400_000,
  /**
   * The largest file that is fetched as part of its tree's bundle. A larger file gets its own download, which can be
   * resumed and shared with other requests.
   */
  bundledFileBytes: 32 * MiB,
  /** The approximate size of the pieces that a bundle's swarm exchanges. It is part of the protocol. */
  pieceBytes: 512 * KiB,
  /** The most pieces that an agent asks for together. This many nearly always fit in `runBytes`. */
  runPieces: 7,
  /**
   * The least that a file counts for when files are grouped into pieces or batches, which bounds the number of tiny
   * files in one. It is part of the protocol.
   */
  leastFileWeight: 2 * KiB,
  /** The pieces in one bundle, which bounds the tracker's state for its swarm. A larger tree uses several bundles. */
  maxPieces: 2 ** 20,
  /** The bundles that an agent fetches at once. Others wait, which bounds the memory that they take. */
  bundles: 4,
  /**
   * In bulk mode, while a tree is fetched, an agent indexes and announces new files only this often, so that it does so
   * in large batches.
   */
  bulkDelayMs: 8000,
  /**
   * The digests that an agent sends on joining a bundle. The tracker uses this sample to find agents that already have
   * much of the bundle.
   */
  bundleSample: 16,
  /** The total size of the blobs whose block lists one reply carries. The lists fit even if every block is minimal. */
  listedBytes: GiB,

  // Threads and buffers

  /**
   * The bytes of a blob that are cut into blocks in one step. A longer blob is cut and hashed in worker threads, so
   * that it does not hold up the event loop. With what is left over from the segment before, it nearly always fits in a run.
   */
  segmentBytes: 3.5 * MiB,
  /** The worker threads of a process, if it has the cores for them. Each takes about 15 MB. */
  workers: 4,
  /** How long an idle worker thread is kept before it is ended to free its memory. */
  idleWorkerMs: 5000,
  /** An agent starts the threads that it keeps this long after it is ready, so that its first requests do not wait for them. */
  warmUpMs: 1000,
  /** The memory for free block buffers that are kept for reuse. Any more are left to the garbage collector. */
  spareBufferBytes: 24 * MiB,
  /**
   * The memory for blocks in compressed form. It is larger than `hotBlockBytes`, because a herd keeps forwarding a
   * block's zstd frame for longer than it needs the plain bytes.
   */
  frameBytes: 32 * MiB,
  /** The memory for recently used block lists, which saves reading them from the index. Agents have this cache too. */
  blockListCacheBytes: 64 * MiB,

  // Messages

  /** The largest frame before admission, and so the most that an unauthenticated peer can make a daemon buffer. */
  maxHelloBytes: KiB,
  /**
   * The largest message in a frame. It fits a full batch or page several times over, or the status of several thousand
   * agents.
   */
  maxHeaderBytes: MiB,
  /** The ids in one call, which bounds the work that a call causes and the size of its reply. */
  maxBatchIds: 1000,
  /** The total text of the ids in one call. The count alone would not bound the message, since a path may be long. */
  maxBatchBytes: 256 * KiB,
  /** The blocks in one page of a block list, so that a long list spans several messages. A page covers about 1 GiB. */
  blockListPage: 4096,
  /** The block ranges in one request for an unsent block, which keeps the request small and quick to search. */
  maxWantedRanges: 256,
  /** The fields in one request, counted before it is decoded. A tiny field costs far more to decode than to send. */
  maxRequestFields: 2000,
  /**
   * The credits that a caller may have spent on a connection's unanswered calls, which bounds the callee's memory. A
   * call costs one credit, and one more for each `creditBytes` that it carries.
   */
  connectionCredits: 128,
  /** The bytes of a request that cost one extra credit, so that large calls count for the memory that they take. */
  creditBytes: 128 * KiB,

  // Connections and deadlines

  /** The connections to one daemon. It allows for every agent of a large build farm. */
  maxConnections: 20_000,
  /**
   * The connections that may be in their handshake at once. It is high because all agents reconnect together when a
   * tracker restarts.
   */
  maxPendingHandshakes: 1024,
  /**
   * The time that a new connection has to authenticate, or an HTTP client to send its headers, so that strangers cannot
   * hold connections open. It also serves as the deadline for dials and other short setup steps.
   */
  admissionMs: 10_000,
  /** How often each end of a connection sends a heartbeat, so that an idle connection can be told from a dead one. */
  heartbeatMs: 5000,
  /**
   * An idle connection whose lane has heartbeats sends only one in this many of its own, because they cost far more CPU.
   * That one keeps firewalls, and libp2p after two minutes, from closing it.
   */
  quietHeartbeats: 18,
  /** How long a sender waits for a block's receipt. It then counts the block as lost and frees its upload slot. */
  receiptMs: 60_000,
  /**
   * A connection is closed as dead after this many heartbeat periods in which no byte arrived, or in which none of its
   * queued bytes could be sent.
   */
  silentHeartbeats: 4,
  /**
   * How long a call waits for long-running work before it replies with the progress so far, so that no call is long.
   */
  pollMs: 1000,
  /** The default of `--timeout`: how long a request may go without progress. */
  defaultTimeoutMs: 30_000,
  /** An agent that connects again waits this long at most, while the tracker asks whether its earlier connection is alive. */
  confirmRestartMs: 2000,
  /** The connections to an agent's socket, each of which takes a file descriptor. */
  localClients: 1024,
  /** The peer connections that an agent keeps open while no download uses them, to save the next one a handshake. */
  idleConnections: 32,
  /** How long an idle connection is kept, whether to a peer or from an HTTP client. */
  idleConnectionMs: 10 * 60_000,

  // Block transfer

  /**
   * The peers in one reply of the tracker. They are enough to fetch from, and few enough that agents get different sets
   * and do not all pick the same peer.
   */
  peerSet: 12,
  /**
   * The blocks that a daemon holds in memory to send, in total and for one requester. After `leaseMs`, a block for a
   * slow reader still counts against that requester's share, but no longer against the total, so slow readers cannot
   * starve the rest.
   */
  uploadSlots: { slots: 16, slotsEach: 4, leaseMs: 2000 },
  /**
   * The blocks in flight from a tracker. Within the bounds of this window and the next two, the number follows the
   * measured rate and delay. The maximum is what a 10 Gbit/s link holds in 50 ms.
   */
  trackerWindow: { least: 4, most: 256 },
  /** The blocks in flight from an agent to all its peers. */
  uploadWindow: { least: 4, most: 256 },
  /** The blocks in flight to one download, from all its sources. */
  downloadWindow: { least: 5, most: 256 },
  /** The blocks in flight between any two daemons. It is half of a connection's credits, so other calls still fit. */
  requestsEach: 64,
  /**
   * How long a request for an unsent block waits at the tracker before it is answered with fresh peers instead. The
   * first agents of a herd know only one another, and these answers mix them with the rest.
   */
  seedWaitMs: 300,
  /**
   * The rate of those answers for a whole swarm. A large swarm waits longer than `seedWaitMs`, to spare the tracker.
   */
  seedAnswersPerSecond: 3000,
  /** How long block calls wait for a lane that is being dialled. They then use the libp2p stream until it opens. */
  laneWaitMs: 2000,

  // Streams and chains

  /** The smallest blob that is streamed. For a smaller one, a connection and a thread would cost more than they save. */
  streamedBytes: 16 * MiB,
  /**
   * The least that an agent must lack of a bundle for it to be streamed. Each file counts for `leastFileWeight` at
   * least. The few megabytes that are under way when a herd forms are sent again, and they must be a small share of
   * what the tracker sends.
   */
  streamedBundleBytes: { fromPeer: 16 * MiB, fromTracker: 128 * MiB },
  /** The blobs in one stream of a bundle, whose digests fit in a message. A longer bundle has one stream after another. */
  streamedBlobs: 16_384,
  /** A bundle's stream is given up below this rate. A slower link gains more from compression, and from several sources. */
  leastBundleBytesPerMs: 100_000,
  /**
   * Each member of a chain waits a block's time longer than the one before it. So a chain has at most one member for this
   * many blocks, beyond which exchanging blocks in a mesh is quicker.
   */
  blocksPerChainMember: 6,
  /** The longest chain. On a fast link, each member adds more delay than a block's time. */
  chainLength: 64,
  /** The streams that a tracker sends at once. Each holds two runs in memory. Further agents ask for blocks. */
  trackerStreams: 32,
  /** The cached blobs that an agent streams at once, which share its link. */
  holderStreams: 4,
  /** How long the tracker waits for an agent to offer a stream, before it tells the receiver to ask for blocks. */
  streamOfferMs: 2000,
  /** How often a relay checks for a stall or a slow receiver. */
  streamTickMs: 200,
  /** A relay reports its progress after this many of those ticks. Each report costs the main thread about a millisecond. */
  streamReportTicks: 3,
  /** A relay also reports after this many bytes, so that a reader keeps up on a fast link. */
  streamReportBytes: 16 * MiB,
  /** The memory in a relay for zstd frames that it has yet to forward. Beyond that, it forwards plain blocks. */
  relayFrameBytes: 16 * MiB,

  // Lookups

  /** The groups of ids that the tracker looks up at once, which bounds the load on its index and origin. */
  lookupSlots: 8,
  /** The most of those groups for one caller, so that one caller's large batch does not hold up the others. */
  lookupSlotsEach: 2,
  /** The ids in one such group, which are looked up concurrently. Callers take turns between groups. */
  lookupRun: 100,

  // The origin

  /**
   * The origin files that are hashed at once in each of two queues, one for small files and one for large. With two
   * queues a small file never waits behind a large one.
   */
  indexingFiles: 2,
  /** The largest origin file that goes in the hashing queue for small files. */
  smallFileBytes: 16 * MiB,
  /**
   * The I/O threads that calls on the origin may occupy, in total and for one entry of its top directory. A hung origin
   * therefore cannot take the threads that the store needs, and one hung mount in it cannot take them all.
   */
  originThreads: { slots: 8, slotsEach: 4 },
  /** A system call on the origin that takes longer than this counts as hung. */
  originCallMs: 5000,
  /** How long a lookup by name waits for a hung origin before it fails. That gives a file server time to fail over. */
  originPatienceMs: 20_000,
  /** How often the tracker checks that its origin is available, so that it notices an outage and a recovery. */
  originProbeMs: 5000,
  /** How long the names of an origin directory are kept, so that the pages of one listing share one read of it. */
  originListingMs: 10_000,
  /**
   * A requested origin file is hashed again if its hash is this old, because a file system's caches or clock can hide a
   * change.
   */
  originRehashMs: 7 * 86_400_000,
  /** The origin directories that are turned into trees at once. Each holds the list of its files in memory. */
  directoryWalks: 4,
  /** The files of such trees that the tracker remembers, so that it can answer a batch about them without looking again. */
  listedOriginFiles: 100_000,
  /** How long the tracker remembers those files. */
  listedOriginMs: 120_000,
  /** The origin files that may be queued for hashing. Further callers are told to ask again, which bounds memory. */
  indexingQueue: 10_000,
  /** The entries of an origin directory that can be listed. The tracker holds a listing's names in memory. */
  maxDirectoryEntries: 1_000_000,
  /** The directory entries in one reply. This many fit in a message even if all are links with long targets. */
  listingPage: 200,

  // Upstreams and ingests

  /** The default of an upstream's `connections`. Each transfer holds about 15 MB of the tracker's memory. */
  upstreamConnections: 16,
  /** The distinct files that a tracker is fetching from its upstreams, or that are waiting for a connection. */
  remoteJobs: 10_000,
  /**
   * An upstream that sends nothing for this long has failed. It is also the longest `Retry-After` that a request waits
   * out. It is within the default `--timeout`, so that the user sees the real cause.
   */
  upstreamStallMs: 20_000,
  /** How long a request waits for an upstream to confirm a stored copy, before it gets that copy with a warning. */
  revalidationMs: 5000,
  /** How long a layer waits for the one before it. Container runtimes give up on a response that has not begun in 30 s. */
  layerWaitMs: 20_000,
  /** A layer that has been read holds up the next for no longer than this while none of it is being sent. */
  layerStallMs: 3000,
  /**
   * The next layer is requested when this much is left of the one before it. Its chain then forms before the clients get
   * busy with that one.
   */
  layerOverlapBytes: 10 * MiB,
  /** The memory for the ids that upstreams lack, which is used only while they are down. */
  absentIdBytes: 8 * MiB,
  /** How long the store keeps a file that its upstream has marked `no-store` or `private`, so that agents can fetch it. */
  unreusableFileMs: 10 * 60_000,
  /** The longest manifest of a container image, which is read into memory. Registries have the same limit. */
  maxImageManifestBytes: 4 * MiB,
  /** The manifests and blobs of one image, on all its platforms. This many fit in a message. */
  maxImageParts: 10_000,
  /**
   * The shortest file from an upstream that agents follow as an ingest. A shorter one would be stored before a chain
   * had formed.
   */
  followedRemoteBytes: 2 * MiB,
  /** The shortest origin file that agents follow as an ingest. It is longer, because an origin is read far sooner. */
  followedOriginBytes: 72 * MiB,
  /** An ingest's stream is given up when no block has arrived for this long, although the tracker has listed more. */
  ingestStallMs: 10_000,
  /**
   * Once the tracker has read all of a file, an agent stays in the ingest's chain if that brings the rest within this time.
   * Otherwise it joins the blob's own swarm, which gets round slow peers and takes in agents that come later.
   */
  ingestFinishMs: 10_000,

  // Bad peer reports

  /** The bad peer reports that may await a check. Further reports are ignored, which bounds the tracker's memory. */
  disputes: 10_000,
  /** The most of those reports from one agent, so that one reporter cannot fill the queue. */
  disputesEach: 16,
  /** The file checks that the tracker runs at once. Each dials an agent and makes it hash a file. */
  checks: 16,
  /**
   * The time that an agent has to answer each step of a check. It allows the longest block at 2 Mbit/s, with a second
   * to spare.
   */
  checkStepMs: 5000,
  /** The slowest rate at which an agent may hash during a check, so that a bad peer cannot drag its check out. */
  slowestCheckBytesPerMs: 2 * KiB,

  // The tracker's store

  /** The unfinished uploads of one agent. The tracker holds each one's block list in memory. */
  uploadsEach: 32,
  /** The total blocks in one agent's unfinished uploads. It allows the largest blob even if every block is minimal. */
  uploadBlocksEach: 2 ** 22,
  /**
   * To check an uploaded run as it arrives, the tracker first reads back at most this much of the blocks before it, so that
   * no call is long. Beyond that, the rest of the blob is checked at the end.
   */
  catchUpBytes: 64 * MiB,
  /**
   * The size of a volume file. It is small enough to compact quickly, and large enough that a terabyte is a few
   * thousand files.
   */
  volumeBytes: 256 * MiB,
  /**
   * On a small disk, volumes are made smaller so that this many fit. The free space that is needed to compact one
   * volume then stays a small share of the disk.
   */
  leastVolumes: 32,
  /**
   * A weed compacts a volume if this share of it is dead; below that, the copying frees too little. When space is
   * short, compaction is also preferred to eviction once this share of the whole store is dead.
   */
  deadShare: 0.1,
  /** How often the garbage collector looks for expired blobs and for volumes that are worth compacting. */
  storeUpkeepMs: 2000,
  /**
   * How often the garbage collector looks for blobs without a record, which a crash can leave. It is rare because it
   * goes through the whole store.
   */
  orphanSweepMs: 6 * 3_600_000,
  /** How long a blob that has lost its record keeps its blocks, so that fetches in progress can finish. */
  deferredDeleteMs: 3_600_000,
  /** The blobs that a tracker keeps pinned for all the distinct trees being fetched. Each takes about 200 bytes. */
  pinnedBlobs: 1_000_000,
  /** The pin requests that one agent may have in effect, which bounds the tracker's memory for that agent. */
  pinRequestsEach: 2000,
  /** The bytes that compaction copies in one step. Publishers wait during a step, so it is short. */
  compactionStepBytes: 4 * MiB,
  /**
   * The share of the store that one value from a build tool may take. A larger value would evict too much, perhaps in
   * vain.
   */
  valueShare: 0.25,

  // The tracker's index

  /**
   * The store syncs and indexes new blocks after this many bytes at most, which bounds its table of unindexed blocks.
   */
  unsyncedBytes: 64 * MiB,
  /** How long the time of a blob's or a key's last use is kept only in memory, so that a cache hit waits for no write. */
  writeBehindMs: 1000,
  /** The most such values of one table. A further use waits until they have been written. It allows a few large lookups. */
  writeBehindValues: 50_000,
  /** The bytes in each write when one copy of the index is rebuilt from the other, which bounds the memory used. */
  indexCopyBytes: 2 * MiB,

  // Refs and the inventory

  /** The ref changes, listings and origin trees that one connection may be waiting for. It is one for each local client. */
  jobsEach: 1024,
  /** How long the result of such a job is kept for its caller, who may have stopped polling. */
  jobResultMs: 10_000,
  /**
   * The blobs in all the listings of the inventory that are being read, at about 100 bytes each. Beyond that, the listing
   * that has waited longest for its reader is dropped.
   */
  listedBlobs: 4_000_000,
  /** How long a listing waits for its reader, who may be paging through it. */
  listingIdleMs: 10 * 60_000,
  /** The blobs, trees or refs that a message names as examples. */
  namedExamples: 10,

  // Weeds

  /** The ids in a keep list. The tracker and the agents hold the whole list during a weed, at 8 bytes an id. */
  maxKeepIds: 10_000_000,
  /** The longest line of a keep list file, which must be buffered. A line of only hex ids may be of any length. */
  maxKeepLineLength: 64 * KiB,
  /** The `remote:` ids in a keep list. Each costs a call to the tracker. */
  maxKeptRemoteIds: 10_000,
  /** The unmatched entries of a keep list that a weed names. A list with more is the wrong list, or a stale one. */
  namedUnmatched: 1000,
  /** A weed stops waiting for an agent that has made no progress for this long, so a hung agent cannot hold it up. */
  weedStallMs: 5000,
  /** A weed also stops waiting for an agent that is still working after this long. */
  weedLongestMs: 10 * 60_000,
  /** How many disconnected agents the tracker remembers, so that a weed's report can name those that it missed. */
  departedAgents: 2000,
  /** How long a disconnected agent is named in those reports. After that it is assumed to be gone for good. */
  departedMs: 7 * 86_400_000,
  /** The disconnected agents that a report for people names. It counts the rest, so that they do not hide live agents. */
  shownDeparted: 10,

  // Several trackers

  /** The trackers in a cluster. Every agent is sent the whole list, and ranks all of them for each blob. */
  maxTrackers: 100,
  /** The trackers that hold each blob, so that the blob survives the loss of one. */
  copies: 2,
  /** How often a tracker renews its lease, which is how the others know that it is alive. */
  leaseBeatMs: 1000,
  /** A tracker loses its lease after missing this many renewals, so that a brief pause does not count as a death. */
  leaseBeats: 5,
  /** A connection to Redis that is silent for this long is taken for dead, and is opened again. */
  redisSilenceMs: 3000,
  /**
   * How long a Redis command is retried before it fails. It is well within the default `--timeout`, so that the user
   * sees the real cause.
   */
  redisPatienceMs: 15_000,
  /**
   * The time that another tracker has to answer a call before it counts as failed. A call for blocks gets three times
   * as long.
   */
  replicaCallMs: 5000,
  /** How long a tracker is skipped after its connection has failed, so that each call does not dial it again. */
  replicaRetryMs: 2000,
  /**
   * The pause between two attempts to mirror a blob. A round of repairs starts with the same pause, so that work which
   * arrives together is handled in one batch.
   */
  mirrorPauseMs: 300,
  /**
   * The blobs of one short block that a tracker copies from others at once. They take little memory, so many may run.
   * `slotsEach` applies to copies for publishers and to background copies, so that neither kind takes every slot.
   */
  shortCopies: { slots: 384, slotsEach: 256 },
  /** The same bounds for longer blobs, which take far more memory and bandwidth each. */
  longCopies: { slots: 12, slotsEach: 8 },
  /** How often a tracker checks the mirrors of all its blobs, to find missing copies that nothing else has noticed. */
  repairPassMs: 3_600_000,
  /**
   * How soon that check runs after one has failed or after a tracker has left. The wait allows for a tracker that is
   * only restarting. A blob that is read is also checked no more often than this.
   */
  repairRestMs: 60_000,
  /** How long an agent avoids a tracker that could not serve a call, so that later calls go straight to another. */
  failoverMs: 30_000,
  /** The recently read blobs that may wait to have their mirrors checked. Further ones are left to the full check. */
  repairQueue: 100_000,

  // The status page

  /** How often the tracker samples throughput for the page's graph. */
  pageSampleMs: 2000,
  /** The samples that are kept, which make ten minutes of history. */
  pageSamples: 300,
  /** The latest events of each kind that are kept and shown. */
  pageEvents: 20,
  /** The rows of the inventory that are shown. A search finds the others. */
  pageBlobs: 100,
  /** The swarms whose progress is drawn. The largest are chosen. */
  pageSwarms: 6,
  /** The agents that are drawn for each swarm. Each one costs a call to that agent. */
  pageMembers: 64,
  /** The cells in one agent's progress bar, which keeps its reply small however many blocks the blob has. */
  pageCells: 128,

  // An agent's transfers

  /** The downloads that an agent runs at once. Others wait, which bounds memory and open files. */
  downloads: 16,
  /** The read-throughs that an agent runs at once. Each holds its blocks in memory, so others wait. */
  readThroughs: 32,
  /** How far a read fetches ahead of its reader. It hides the network's delay at the cost of this much memory. */
  readAheadBytes: 8 * MiB,
  /**
   * A publish or read-through that has waited this long for its client gives up its slot, so that stalled clients
   * cannot block the others.
   */
  idlePermitMs: 5000,
  /** The publishes that an agent runs at once. Each holds buffers while it cuts and hashes, so others wait. */
  publishes: 16,

  // An agent's cache

  /** The default of `--max-size`, as a share of the file system, which leaves most of the disk to the host's work. */
  cacheShare: 0.2,
  /** The default of `--min-free`: an agent leaves this share of the file system free, so that it never fills it. */
  freeShare: 0.05,
  /** The cap on that default, since a share of a large disk would be more than the host needs. */
  freeBytes: 5 * GiB,
  /**
   * An agent leaves `freeShare` of the inodes free too, within these bounds. The least covers the cache's 256 directories and
   * its index, for which it reserves nothing.
   */
  freeInodes: { least: 320, most: 100_000 },
  /** An agent caches short blobs in one pack only if at least this many arrive together. Fewer save too little. */
  leastPackedBlobs: 16,
  /** The shortest download whose disk space is allocated at its start. */
  preallocatedBytes: 16 * MiB,
  /** The memory for verified blocks of small files and of short reads, which are often asked for again. */
  hotBlockBytes: 16 * MiB,
  /** The cached files that are hashed at once for one request, which bounds its open files and buffers. */
  hashesAtOnce: 8,
  /**
   * The rate at which the scrubber reads the cache. It is slow enough that no build notices, and covers 5 TB a week.
   */
  scrubBytesPerMs: 8 * KiB,
  /** The exported files that an agent watches for writes. Each watch takes about a kilobyte of kernel memory. */
  watchedFiles: 200_000,

  // Copying from the cache, for `get -o` and checkouts

  /** The most that `get -o` copies from the agent's file between two messages, which is also how often it shows progress. */
  extentBytes: 256 * MiB,
  /**
   * About the shortest cached blob that `get -o` has the kernel copy. For a shorter one, the further calls cost more
   * than that saves.
   */
  kernelCopyBytes: 8 * MiB,
  /** About the shortest output that `get -o` preallocates. For a shorter one, loading `koffi` costs more than that saves. */
  preallocatedOutputBytes: 256 * MiB,
  /**
   * A checkout of at least this many files makes its file calls through koffi. For fewer, loading it costs more than it
   * saves.
   */
  quickCallFiles: 1500,

  // The mount

  /**
   * The small files of a tree that the mount fetches together. Neighbouring directories are joined until they have
   * `leastBytes`, which is worth a swarm's round trips. `mostBytes` bounds what two opened files can cause to be fetched.
   */
  readAheadGroup: { leastBytes: MiB, mostBytes: 4 * MiB },
  /**
   * Once `leastBytes` of a tree's groups have been opened, further groups are fetched unasked. What has been fetched and not
   * opened may then be `times` as much as has been opened, and `mostBytes` at most.
   */
  scanAhead: { leastBytes: 4 * MiB, times: 2, mostBytes: 64 * MiB },

  // HTTP and build tools

  /** The connections to a daemon's `--http` listener, each of which takes a file descriptor. */
  httpClients: 4096,
  /** A request's first line and headers, or the trailers of its body. */
  maxHttpHeadBytes: 16 * KiB,
  /** The most that is read from an HTTP connection at once. Reading pauses when this much of a body is waiting. */
  httpReadBytes: 64 * KiB,
  /** The small cached files that an agent keeps open for a few seconds after a build tool has read them. */
  keptFiles: 4096,
  /** The small request bodies that an agent holds in memory at once. Further requests wait. */
  heldBodies: 128,
  /** The outputs of Bazel's latest hits whose holders an agent remembers, at about 400 bytes each. */
  knownOutputs: 100_000,
  /** The values for Nx that an agent holds in memory at once because its cache cannot take them, and their greatest length. */
  heldValues: { count: 2, bytes: 256 * MiB },
  /**
   * The longest key of a build tool. Keys are stored in the shared state and sent in batches, so they must be short.
   */
  maxKeyBytes: KiB,
  /** The longest note, which is the metadata that a build tool stores with a key. It is short for the same reason. */
  maxNoteBytes: KiB,
  /** The keys in one lookup. This many fit in a reply even with the longest notes. */
  keysInReply: 500,
  /**
   * The largest Bazel action result, and the total size of its Tree and Directory messages. They are read into memory
   * whole.
   */
  maxMessageBytes: 64 * MiB,
  /**
   * A build tool is told of a miss if the tracker has not answered in this time, so that an outage does not stall the
   * build.
   */
  toolLookupMs: 3000,
  /**
   * A build tool is also told of a miss if its blob's fetch makes no progress for this long. A small write fails after
   * the same time.
   */
  toolFetchMs: 10_000,
  /**
   * The calls of each kind that an agent has in flight to the tracker for build tools. Requests that arrive meanwhile
   * are batched into the next call.
   */
  toolCalls: 4,
  /** A build tool's value up to this size is published whole, in one call with others, which saves the calls of an upload. */
  wholeFileBytes: 512 * KiB,

  // The gRPC cache API

  /** The calls that are open at once, on one connection and on all. Each may buffer `grpcWindowBytes` and a block. */
  grpcCalls: { each: 256, all: 2048 },
  /** How much of a call's input a client may send ahead. */
  grpcWindowBytes: 256 * KiB,
  /** The longest request message. Clients have sent a Find Missing Blobs of 6 MB. */
  grpcRequestBytes: 16 * MiB,
  /** The longest reply message that clients accept by default. */
  grpcReplyBytes: 4 * MiB,
  /** The content in one batch. It leaves room in a message of `grpcReplyBytes` for the digests. */
  grpcBatchBytes: 3 * MiB,
  /** The fields of one request message, counted before it is decoded. It allows a message that is full of digests. */
  grpcRequestFields: 250_000,
  /** The calls that may hold a message longer than `grpcWindowBytes` at once. Further ones wait. */
  grpcLargeCalls: 16,
  /**
   * The total bytes of unfinished request messages, and separately of long replies. Only stalled calls, which no longer
   * count against `grpcLargeCalls`, can reach it.
   */
  grpcBufferedBytes: 512 * MiB,
  /** The interrupted writes that wait to be resumed, and for how long. Each holds a staging file and an upload's buffers. */
  resumableWrites: { count: 16, ms: 30_000 },
  /** The memory for the outputs of recent hits, and how long after a hit its lookups still stand for those of a read. */
  recentOutputs: { bytes: 16 * MiB, ms: 2000 },
  /** The chunks of a split or a splice, which make about 12 GiB. This many fit in a message of `grpcReplyBytes`. */
  maxChunks: 50_000,
  /** The splices that an agent or a tracker runs at once. Each reads and hashes a whole blob. */
  splices: 4,
  /** The log2 of the longest window of a client's zstd stream, which its decoder must hold. Level 19 uses 23. */
  zstdWindowLog: 25,
} as const
