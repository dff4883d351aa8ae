/**
 * Sets of millions of hashes at 8 bytes each, by their first 64 bits. A hash may seem to be in a set that it was not
 * put in (about once in 10^12 lookups at the largest size), so a set only ever says what to keep.
 */
import { endianness } from 'node:os'
import { PeercacheError } from '../base/errors.ts'

export const fingerprintBytes = 8

export class FingerprintSet {
  /** `bytes` are big-endian fingerprints in rising order. */
  constructor(readonly bytes: Buffer) {
    let sorted = bytes.length % fingerprintBytes === 0
    for (let at = 1; sorted && at < this.count; at++) sorted = this.#compare(at - 1, bytes, at * fingerprintBytes) < 0
    if (!sorted) throw new PeercacheError('invalid', 'a keep list is out of order or cut short')
  }

  get count(): number {
    return this.bytes.length / fingerprintBytes
  }

  has(hash: Buffer): boolean {
    for (let [low, high] = [0, this.count]; low < high;) {
      const middle = (low + high) >>> 1
      const order = this.#compare(middle, hash, 0)
      if (order === 0) return true
      if (order < 0) low = middle + 1
      else high = middle
    }
    return false
  }

  #compare(position: number, other: Buffer, offset: number): number {
    const at = position * fingerprintBytes
    return (
      this.bytes.readUInt32BE(at) - other.readUInt32BE(offset) ||
      this.bytes.readUInt32BE(at + 4) - other.readUInt32BE(offset + 4)
    )
  }
}

const manyValues = 2 ** 22

export class FingerprintBuilder {
  #values = new BigUint64Array(1024)
  #count = 0

  /** Some repeats may be included. */
  get count(): number {
    return this.#count
  }

  add(hash: Buffer, offset = 0): void {
    if (this.#count === this.#values.length) this.#makeRoom()
    this.#values[this.#count++] = hash.readBigUInt64BE(offset)
  }

  addAll({ bytes }: FingerprintSet): void {
    for (let offset = 0; offset < bytes.length; offset += fingerprintBytes) this.add(bytes, offset)
  }

  /** Uses the builder up. */
  build(): FingerprintSet {
    this.#dropRepeats()
    const bytes = Buffer.from(this.#values.buffer, 0, this.#count * fingerprintBytes)
    return new FingerprintSet(endianness() === 'LE' ? bytes.swap64() : bytes)
  }

  /** Trees share most of their files, so repeats go before a large builder grows. */
  #makeRoom(): void {
    if (this.#count >= manyValues) this.#dropRepeats()
    if (this.#count <= this.#values.length / 2) return
    const grown = new BigUint64Array(this.#values.length * 2)
    grown.set(this.#values)
    this.#values = grown
  }

  #dropRepeats(): void {
    const values = this.#values.subarray(0, this.#count).sort()
    let distinct = 0
    for (const value of values) if (distinct === 0 || value !== values[distinct - 1]) values[distinct++] = value
    this.#count = distinct
  }
}
