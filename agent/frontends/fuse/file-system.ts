import { constants } from 'node:fs'
import { causeOf, hasCode, systemCode, systemError } from '../../../shared/base/errors.ts'
import type { Log } from '../../../shared/base/log.ts'
import { type Errand, withDeadline } from '../../base/request-context.ts'
import { isDying } from './callers.ts'
import { attributesOf, inoOf, type Node, Nodes } from './nodes.ts'
import { type FileParts, OpenFiles } from './open-files.ts'
import * as fuse from './protocol.ts'
import type { Errno, Session } from './channel.ts'
import { rootView, type View, type ViewParts } from './views.ts'

export interface FileSystemParts extends FileParts, ViewParts {
  log: Log
}

/** A reply, and the way to take back what it has promised if the kernel never gets it. */
interface Outcome {
  body: Buffer
  undo?: () => void
}

interface Listing {
  entries: [string, View][]
  /** The resolver's moment when it was asked for. */
  moment: string
}

/** How long the kernel may remember a name. A directory that is in use cannot always be made stale, so it is asked about more often. */
const validMs = { lasting: 86_400_000, file: 60_000, directory: 1000 }
const interrupted = systemError('EINTR')
const nothing = { body: Buffer.alloc(0) }

/** Answers the kernel's requests. */
export class FileSystem {
  readonly files: OpenFiles
  readonly #nodes: Nodes
  readonly #listings = new Map<number, Listing>()
  readonly #pending = new Map<bigint, { request: fuse.Request; ending: AbortController }>()
  #lastListing = 0
  #expireOnly = false
  #complainedMs = -Infinity

  constructor(
    private readonly parts: FileSystemParts,
    private readonly session: Session,
    private readonly options: { timeoutMs: number; mayPassThrough: boolean; onReady: () => void },
  ) {
    this.#nodes = new Nodes(rootView(parts))
    this.files = new OpenFiles(parts, session, options.timeoutMs)
  }

  handle(request: fuse.Request): void {
    const { opcode, body } = request
    if (opcode === fuse.Opcode.forget) {
      this.#nodes.forget(request.node, fuse.readNumber(body, 0))
    } else if (opcode === fuse.Opcode.batchForget) {
      for (let at = 8; at < body.length; at += 16)
        this.#nodes.forget(fuse.readNumber(body, at), fuse.readNumber(body, at + 8))
    } else if (opcode === fuse.Opcode.interrupt) {
      this.#interrupt(body.readBigUInt64LE(0))
    } else {
      try {
        const answer = this.#answer(request)
        if (typeof answer === 'function') this.#answerLater(request, answer)
        else this.#send(request, answer)
      } catch (error) {
        this.#fail(request, error)
      }
    }
  }

  /** Has the kernel ask again about every name that rests on the tracker's word. */
  async revoke(): Promise<void> {
    for (const { parent, name, view } of this.#nodes.revocable()) {
      if (parent && (this.#expireOnly || view.kind !== 'directory'))
        await this.session.notify(fuse.encodeInvalidation(parent.id, name, this.#expireOnly))
    }
  }

  async close(): Promise<void> {
    for (const { request, ending } of this.#pending.values()) {
      this.session.reply(request, 'EIO')
      ending.abort(interrupted)
    }
    await this.files.close()
  }

  #answer({ opcode, node: id, body }: fuse.Request): Outcome | ((errand: Errand) => Promise<Outcome>) {
    if (opcode === fuse.Opcode.init) return this.#begin(body)
    if (opcode === fuse.Opcode.destroy) return nothing
    if (opcode === fuse.Opcode.statfs) return { body: fuse.encodeStatfs() }
    const node = this.#nodes.get(id)
    if (!node) throw systemError('ESTALE')
    const { view } = node
    switch (opcode) {
      case fuse.Opcode.getattr:
        return { body: fuse.encodeAttributes({ attributes: attributesOf(node), validMs: this.#validMs(view) }) }
      case fuse.Opcode.readlink:
        return { body: Buffer.from(view.stamp) }
      case fuse.Opcode.lookup:
        return (errand) => this.#lookUp(node, body.toString('utf8', 0, body.indexOf(0)), errand)
      case fuse.Opcode.open:
        return (errand) => this.#open(node, body.readUInt32LE(0), errand)
      case fuse.Opcode.read:
        return (errand) => this.#read(node, fuse.readNumber(body, 8), body.readUInt32LE(16), errand)
      case fuse.Opcode.release:
        this.files.release(id)
        return nothing
      case fuse.Opcode.opendir:
        return { body: fuse.encodeOpened(++this.#lastListing) }
      case fuse.Opcode.readdir:
      case fuse.Opcode.readdirplus:
        return (errand) => this.#list(node, body, opcode === fuse.Opcode.readdirplus, errand)
      case fuse.Opcode.releasedir:
        this.#listings.delete(fuse.readNumber(body, 0))
        return nothing
      default:
        throw systemError('ENOSYS')
    }
  }

  #answerLater(request: fuse.Request, work: (errand: Errand) => Promise<Outcome>): void {
    const ending = new AbortController()
    this.#pending.set(request.unique, { request, ending })
    const answer = async (errand: Errand): Promise<void> => {
      const outcome = await work(errand)
      if (errand.signal.aborted) outcome.undo?.()
      else this.#send(request, outcome)
    }
    void withDeadline(this.options.timeoutMs, answer, ending)
      .catch((error: unknown) => this.#fail(request, error))
      .finally(() => this.#pending.delete(request.unique))
  }

  /** A signal with a handler must not fail a read, as it would not on a disk. One that kills ends the wait. */
  #interrupt(unique: bigint): void {
    const watch = setInterval(() => {
      const pending = this.#pending.get(unique)
      if (!pending) clearInterval(watch)
      else void isDying(pending.request.thread).then((dying) => dying && pending.ending.abort(interrupted))
    }, 100).unref()
  }

  #send(request: fuse.Request, { body, undo }: Outcome): void {
    if (!this.session.reply(request, body)) undo?.()
  }

  #fail(request: fuse.Request, error: unknown): void {
    const own = (['ENOENT', 'ENOSYS', 'EROFS', 'ESTALE', 'EINTR', 'ENOTDIR'] as const).find(
      (code) => error instanceof Error && error.message === code,
    )
    const isRead = request.opcode === fuse.Opcode.read
    const errno: Errno =
      own ??
      (isRead ? 'EIO' : hasCode(error, 'not-found') ? 'ENOENT' : hasCode(error, 'not-allowed') ? 'EACCES' : 'EIO')
    // A reader sees only the number, so the cause is told here.
    if ((errno === 'EIO' || errno === 'EACCES') && performance.now() - this.#complainedMs > 1000) {
      this.#complainedMs = performance.now()
      this.parts.log.warn(
        { name: this.#nodes.get(request.node)?.name, cause: causeOf(error) },
        'a request on the mount failed',
      )
    }
    this.session.reply(request, errno)
  }

  #begin(body: Buffer): Outcome {
    const { reply, features } = fuse.negotiate(body, this.options.mayPassThrough)
    this.files.passthrough = features.passthrough
    this.#expireOnly = features.expireOnly
    queueMicrotask(this.options.onReady)
    return { body: reply }
  }

  /** What was learnt before a weed, or a break with the tracker, is not to be remembered. */
  #validMs({ kind, revocable }: View, moment = this.parts.resolver.moment): number {
    if (!revocable) return validMs.lasting
    if (moment !== this.parts.resolver.moment || !this.parts.uplink.connected) return 0
    return kind === 'directory' ? validMs.directory : validMs.file
  }

  #enter(parent: Node, name: string, view: View, moment: string): Outcome {
    const node = this.#nodes.enter(parent, name, view)
    const body = fuse.encodeEntry({
      node: node.id,
      attributes: attributesOf(node),
      validMs: this.#validMs(view, moment),
    })
    return { body, undo: () => this.#nodes.forget(node.id, 1) }
  }

  async #lookUp(parent: Node, name: string, errand: Errand): Promise<Outcome> {
    if (parent.view.kind !== 'directory') throw systemError('ENOTDIR')
    const { moment } = this.parts.resolver
    const view = await parent.view.lookUp(name, errand)
    if (!view) throw systemError('ENOENT')
    return this.#enter(parent, name, view, moment)
  }

  async #open(node: Node, flags: number, errand: Errand): Promise<Outcome> {
    if (node.view.kind !== 'file' || flags & (constants.O_WRONLY | constants.O_RDWR)) throw systemError('EROFS')
    const { backing } = await this.files.open(node, node.view, errand).catch((error: unknown) => {
      if (systemCode(error) === 'ESTALE') this.#nodes.retire(node)
      throw error
    })
    const { keepCache, noFlush, passthrough } = fuse.OpenFlag
    return {
      body: fuse.encodeOpened(0, noFlush | (backing ? passthrough : keepCache), backing?.id),
      undo: () => this.files.release(node.id),
    }
  }

  async #read(node: Node, offset: number, length: number, errand: Errand): Promise<Outcome> {
    const read = this.files.get(node.id)?.read
    if (!read) throw new Error('the file is not open')
    return { body: await read(offset, length, errand) }
  }

  async #list(node: Node, body: Buffer, plus: boolean, errand: Errand): Promise<Outcome> {
    if (node.view.kind !== 'directory') throw systemError('ENOTDIR')
    const [handle, offset, most] = [fuse.readNumber(body, 0), fuse.readNumber(body, 8), body.readUInt32LE(16)]
    let listing = offset === 0 ? undefined : this.#listings.get(handle)
    if (!listing) {
      const { moment } = this.parts.resolver
      listing = { moment, entries: [['.', node.view], ['..', node.view], ...(await node.view.list(errand))] }
      errand.signal.throwIfAborted()
      this.#listings.set(handle, listing)
    }
    const [chunks, entered] = [[] as Buffer[], [] as Outcome[]]
    for (let [at, bytes] = [offset, 0]; at < listing.entries.length; at++) {
      const [name, view] = listing.entries[at] as [string, View]
      if ((bytes += fuse.direntBytes(name, plus)) > most) break
      const entry = plus && at >= 2 ? this.#enter(node, name, view, listing.moment) : undefined
      if (entry) entered.push(entry)
      if (plus) chunks.push(entry?.body ?? fuse.noEntry)
      const ino = at >= 2 ? inoOf(node, name, view) : (at === 0 ? node : (node.parent ?? node)).ino
      chunks.push(fuse.encodeDirent(name, { ino, kind: view.kind }, at + 1))
    }
    return { body: Buffer.concat(chunks), undo: () => entered.forEach(({ undo }) => undo?.()) }
  }
}
