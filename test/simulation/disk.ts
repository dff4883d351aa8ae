/** A host's disk, in memory. It knows what has been synced, so that a power cut can take the rest. */
import { systemError } from '../../shared/base/errors.ts'
import { between, chance, clock } from './clock.ts'

export const unitBytes = 256

export class Disk {
  /** Open file handles. */
  handles = new Set()
  /** Taken by something other than the daemon. */
  hoggedBytes = 0
  /** Sees each operation just before it happens. It may throw, or end the daemon's life. */
  onOperation = () => {}
  onGrowth = () => {}
  #inodes = 0

  constructor(totalBytes = 2 ** 20) {
    this.totalBytes = totalBytes
    this.root = this.newNode('directory')
  }

  newNode(kind, mode = 0o644) {
    const node = { ino: ++this.#inodes, mode, mtimeMs: Date.now(), ctimeMs: Date.now() }
    if (kind === 'directory') return { ...node, entries: new Map(), synced: new Map() }
    return { ...node, bytes: Buffer.alloc(0), synced: Buffer.alloc(0) }
  }

  find(path) {
    return path
      .split('/')
      .filter(Boolean)
      .reduce((node, name) => node?.entries?.get(name), this.root)
  }

  need(path) {
    const node = this.find(path)
    if (!node) throw systemError('ENOENT')
    return node
  }

  /** The directory's entries, and the last name of `path`. */
  parent(path) {
    const cut = path.lastIndexOf('/')
    return [this.need(path.slice(0, cut)).entries, path.slice(cut + 1)]
  }

  makeDirectory(path) {
    let node = this.root
    for (const name of path.split('/').filter(Boolean)) {
      if (!node.entries.has(name)) node.entries.set(name, this.newNode('directory'))
      node = node.entries.get(name)
    }
    return node
  }

  /** Puts a file there from outside the daemon, durably. Without bytes, it takes the file away. */
  place(path, bytes, mtimeMs = Date.now()) {
    this.makeDirectory(path.slice(0, path.lastIndexOf('/')))
    const [entries, name] = this.parent(path)
    if (bytes) entries.set(name, { ...this.newNode('file', 0o444), bytes, synced: bytes, mtimeMs })
    else entries.delete(name)
    let node = this.root
    for (const part of path.split('/').filter(Boolean)) {
      const child = node.entries.get(part)
      if (child) node.synced.set(part, child)
      else node.synced.delete(part)
      node = child
    }
  }

  filesUnder(node, files = []) {
    if (node?.entries) for (const child of node.entries.values()) this.filesUnder(child, files)
    else if (node) files.push(node)
    return files
  }

  /** The room that the files under those paths take, and the files that were removed while open. */
  usedBytes(...paths) {
    const files = new Set(paths.flatMap((path) => this.filesUnder(this.find(path))))
    for (const { node } of this.handles) if (node.removed && node.bytes) files.add(node)
    return [...files].reduce((sum, { bytes }) => sum + Math.ceil(bytes.length / unitBytes) * unitBytes, 0)
  }

  get freeBytes() {
    return Math.max(0, this.totalBytes - this.hoggedBytes - this.usedBytes('/'))
  }

  /** Runs one operation of the current daemon, after a while. */
  operate(name, act) {
    const { life } = clock
    return new Promise((resolve, reject) => {
      clock.after(name.includes('sync') ? between(1, 20) : between(0.05, 2), life, () => {
        try {
          this.onOperation(name)
          if (life.alive) resolve(act())
        } catch (error) {
          reject(error)
        }
      })
    })
  }

  /** Loses each change that was not synced, with the probability `loss`. */
  cutPower(loss) {
    const survive = (node) => {
      if (node.bytes) {
        const zeroed = Buffer.concat([node.synced], node.bytes.length)
        const bytes = chance(loss) ? (chance(0.5) ? node.synced : zeroed) : node.bytes
        return { ...node, bytes, synced: bytes, removed: false }
      }
      node.level?.cutPower(loss)
      const entries = new Map()
      for (const name of new Set([...node.synced.keys(), ...node.entries.keys()])) {
        const child = (chance(loss) ? node.synced : node.entries).get(name)
        if (child) entries.set(name, survive(child))
      }
      return { ...node, entries, synced: new Map(entries) }
    }
    this.root = survive(this.root)
  }
}
