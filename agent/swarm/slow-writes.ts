import { MiB } from '../../shared/base/limits.ts'

/**
 * The rate of writes is measured over this many bytes, so that a short blob or a single pause does not count as slow.
 */
const spanBytes = 64 * MiB
/** A write to the page cache is slower than this only if the kernel is slow to find pages, or short of CPU. */
const slowBytesPerMs = 750_000
/** Slow writes do not limit a stream while they take less than this share of its time. */
const limitingShare = 0.35

/** Notices when writing to the page cache is what limits a stream. It does no I/O and reads no clock. */
export class SlowWrites {
  /** It stays set, because writes become quick once the download reuses its own pages. */
  isLimiting = false
  #span: { bytes: number; writeMs: number; startMs: number } | undefined

  /** Records the bytes that have been written since the last call, and the time that the writes took. */
  note(bytes: number, writeMs: number, nowMs: number): void {
    const span = this.#span
    if (span) {
      span.bytes += bytes
      span.writeMs += writeMs
      if (span.bytes < spanBytes) return
      this.isLimiting ||=
        span.bytes < span.writeMs * slowBytesPerMs && span.writeMs > limitingShare * (nowMs - span.startMs)
    }
    this.#span = { bytes: 0, writeMs: 0, startMs: nowMs }
  }
}
