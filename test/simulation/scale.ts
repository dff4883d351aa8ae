/** Shrinks the limits, so that a few kilobytes cross every block, page, batch and volume bound. Import it first. */
import { limits } from '../../shared/base/limits.ts'

Object.assign(limits, {
  minBlockBytes: 256,
  averageBlockBytes: 512,
  maxBlockBytes: 1024,
  blockListPage: 8,
  maxBatchIds: 4,
  smallFileBytes: 8192,
  volumeBytes: 8192,
  unsyncedBytes: 4096,
  readAheadBytes: 4096,
  hotBlockBytes: 2 * Buffer.poolSize,
  scrubBytesPerMs: 2,
  slowestCheckBytesPerMs: 8,
  lookupRun: 2,
  downloads: 2,
  peerSet: 3,
  storeUpkeepMs: 20_000,
  pieceBytes: 384,
  wholeFileBytes: 512,
  leastFileWeight: 200,
  bundledFileBytes: 8000,
  bundleSample: 2,
  compactionStepBytes: 2048,
})
