import type { MessageInitShape } from '@bufbuild/protobuf'
import { Mutex } from '../async/mutex.ts'
import { Condition, type Deferred, deferred, onAbort, unlessAborted } from '../async/waiting.ts'
import { fromFailure, hasCode, PeercacheError, toFailure } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { type Frame, memberBounds } from '../io/frames.ts'
import { malformed } from '../wire/codec.ts'
import { decodeMessage } from '../wire/decoder.ts'
import { encodeMessage } from '../wire/encoder.ts'
import { checkRequestFields } from '../wire/field-count.ts'
import * as wire from '../wire/peercache_pb.ts'
import { Channel } from './channel.ts'
import type { Pipe } from './pipe.ts'

export type CallName = NonNullable<wire.Request['call']['case']>

type Case<Union, Name> = Union extends { case: Name; value: infer Value } ? Value : never
export type RequestOf<Name extends CallName> = Case<wire.Request['call'], Name>
export type ReplyOf<Name extends CallName> = Case<wire.Reply['call'], Name>
export type RequestInit<Name extends CallName> = Case<MessageInitShape<typeof wire.RequestSchema>['call'], Name>
export type ReplyInit<Name extends CallName> = Case<MessageInitShape<typeof wire.ReplySchema>['call'], Name>

export type Replied<Name extends CallName> = ReplyOf<Name> & Pick<Frame, 'payload' | 'transitMs'>

export interface CallOptions {
  /** Aborting only stops the wait. The callee is not told, and the call holds its credits until the reply arrives. */
  signal?: AbortSignal
  payload?: Uint8Array
  /** May provide the memory for the reply's payload if that is long, in place of a pooled buffer. */
  replyMemory?: (length: number) => Buffer | undefined
}

export interface CallContext extends Pick<Frame, 'payload' | 'transitMs'> {
  /** Aborts when the connection closes. */
  signal: AbortSignal
  /** Sets the reply's payload. */
  attach: (payload: Uint8Array) => void
  /** Runs `release` once the reply has been written to the pipe, or the connection has closed. */
  defer: (release: () => void) => void
  /**
   * Calls `listener` with the payload's length once the caller confirms that it has the reply. If there is no payload
   * or the receipt never comes, it calls `listener` with 0.
   */
  onReceipt: (listener: (bytes: number) => void) => void
}

/** What a handler throws goes back to the caller as a failure. */
export type Handlers = {
  [Name in CallName]?: (request: RequestOf<Name>, context: CallContext) => ReplyInit<Name> | Promise<ReplyInit<Name>>
}

type AnyHandler = (request: unknown, context: CallContext) => unknown

interface OutgoingCall extends Pick<CallOptions, 'replyMemory'> {
  call: number
  name: CallName
  header: Uint8Array
  payload: Uint8Array | undefined
  credits: number
}

interface PendingCall extends Pick<OutgoingCall, 'name' | 'credits' | 'replyMemory'> {
  reply: Deferred<unknown>
}

/** Whether a call has failed because the other side is of an earlier release, which does not know it. */
export function isUnknownCall(error: unknown): boolean {
  return hasCode(error, 'not-allowed') && error.message === 'the call sent is not offered here'
}

/** Whether the other side has no handler for the call on that connection, whether or not its release knows the call. */
export function isNotOffered(error: unknown): boolean {
  return hasCode(error, 'not-allowed') && error.message.endsWith(' is not offered here')
}

export function upgradeError(feature: string): PeercacheError {
  return new PeercacheError('failed', `the tracker is of an earlier release; upgrade it for ${feature}`)
}

/** Returns a handler for `.catch()`, which says that the tracker needs an upgrade for `feature` if that is the cause. */
export function needsUpgradeFor(feature: string): (error: unknown) => never {
  return (error) => {
    throw isUnknownCall(error) ? upgradeError(feature) : error
  }
}

function encode(call: number, body: unknown, wantsReceipt = false): Uint8Array {
  const init = { call, body, wantsReceipt } as MessageInitShape<typeof wire.EnvelopeSchema>
  return encodeMessage(wire.EnvelopeSchema, init)
}

function decodeEnvelope(header: Buffer): wire.Envelope {
  checkRequestFields(header)
  return decodeMessage(wire.EnvelopeSchema, header)
}

function creditsFor(header: Uint8Array, payload?: Uint8Array): number {
  return 1 + Math.floor((header.length + (payload?.length ?? 0)) / limits.creditBytes)
}

/**
 * RPC in both directions over one pipe, with credit-based flow control. A caller waits for credits before it sends, and
 * the connection is closed if the other side exceeds its credits. Each side therefore holds a bounded amount of memory
 * for the other.
 */
export class RpcConnection {
  readonly #channel: Channel
  readonly #pending = new Map<number, PendingCall>()
  readonly #unreceipted = new Map<number, (arrived: boolean) => void>()
  readonly #creditsFreed = new Condition()
  /** Calls wait for credits in order, or else a stream of small calls could keep a large one waiting for ever. */
  readonly #waiting = new Mutex()
  #waitingCalls = 0
  #handlers: Handlers
  #lastCall = 0
  #creditsSpent = 0
  #creditsServed = 0

  /** Until `admit` is called, only tiny frames are accepted, and only the `greeting` handlers answer calls. */
  constructor(pipe: Pipe, greeting: Handlers = {}) {
    this.#handlers = greeting
    this.#channel = new Channel(
      pipe,
      { headerBytes: limits.maxHelloBytes, payloadBytes: 0 },
      (frame) => this.#receive(frame),
      (header, length) => this.#payloadMemory(header, length),
    )
    onAbort(this.closed, (reason) => {
      for (const { reply } of this.#pending.values()) reply.reject(reason)
      this.#pending.clear()
      for (const settle of this.#unreceipted.values()) settle(false)
      this.#creditsFreed.notifyAll()
    })
  }

  get closed(): AbortSignal {
    return this.#channel.closed
  }

  /** Installs the handlers and allows full-size frames. It is called once the other end has authenticated. */
  admit(handlers: Handlers): void {
    this.#handlers = handlers
    this.#channel.bounds = memberBounds
  }

  /** Whether no call is under way in either direction. */
  get isIdle(): boolean {
    return this.#pending.size === 0 && this.#creditsServed === 0
  }

  /** Lets the heartbeats of another connection to the same daemon stand for this one's, whenever this one is idle. */
  shareHeartbeatsOf(other: RpcConnection): void {
    this.#channel.isKnownAlive = () => this.isIdle && other.#channel.isLively
  }

  async call<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    { signal, payload, replyMemory }: CallOptions = {},
  ): Promise<Replied<Name>> {
    const call = (this.#lastCall = (this.#lastCall + 1) >>> 0)
    const header = encode(call, { case: 'request', value: { call: { case: name, value: request } } })
    const outgoing = { call, name, header, payload, credits: creditsFor(header, payload), replyMemory }
    const pending =
      this.#canSend(outgoing, signal) && this.#waitingCalls === 0
        ? this.#send(outgoing)
        : await unlessAborted(this.#sendInTurn(outgoing, signal), signal)
    return (await unlessAborted(pending.reply.promise, signal)) as Replied<Name>
  }

  close(cause: string): void {
    this.#channel.close(cause)
  }

  #canSend({ credits }: OutgoingCall, signal: AbortSignal | undefined): boolean {
    this.#channel.throwIfClosed()
    signal?.throwIfAborted()
    return this.#creditsSpent + credits <= limits.connectionCredits
  }

  #send({ call, name, header, payload, credits, replyMemory }: OutgoingCall): PendingCall {
    this.#channel.send(header, payload)
    this.#channel.throwIfClosed()
    const pending = { name, credits, replyMemory, reply: deferred<unknown>() }
    this.#creditsSpent += credits
    this.#pending.set(call, pending)
    return pending
  }

  #sendInTurn(outgoing: OutgoingCall, signal: AbortSignal | undefined): Promise<PendingCall> {
    this.#waitingCalls++
    return this.#waiting.run(async () => {
      try {
        while (!this.#canSend(outgoing, signal)) await this.#creditsFreed.wait(signal ?? this.closed)
        const pending = this.#send(outgoing)
        // The caller may stop waiting before it gets this.
        pending.reply.promise.catch(() => undefined)
        return pending
      } finally {
        this.#waitingCalls--
      }
    })
  }

  #payloadMemory(header: Buffer, length: number): Buffer | undefined {
    if (![...this.#pending.values()].some(({ replyMemory }) => replyMemory)) return undefined
    const { call, body } = decodeEnvelope(header)
    return body.case === 'reply' ? this.#pending.get(call)?.replyMemory?.(length) : undefined
  }

  /** Handles one incoming frame. Any error that this throws closes the connection. */
  #receive({ header, payload, transitMs }: Frame): void {
    const { call, body, wantsReceipt } = decodeEnvelope(header)
    if (body.case === 'request') {
      const credits = creditsFor(header, payload)
      this.#creditsServed += credits
      if (this.#creditsServed > limits.connectionCredits) throw malformed('too many calls at once')
      void this.#serve(call, body.value.call, { payload, transitMs }, credits)
      return
    }
    if (body.case === 'receipt') return this.#unreceipted.get(call)?.(true)
    const pending = this.#pending.get(call)
    if (!pending) throw malformed('a reply to no call')
    if (body.case === 'failure') pending.reply.reject(fromFailure(body.value))
    else if (body.value?.call.case === pending.name)
      pending.reply.resolve(Object.assign(body.value.call.value, { payload, transitMs }))
    else throw malformed('a reply of the wrong kind')
    if (wantsReceipt) this.#channel.send(encode(call, { case: 'receipt', value: {} }))
    this.#pending.delete(call)
    this.#creditsSpent -= pending.credits
    if (this.#waitingCalls > 0) this.#creditsFreed.notifyAll()
  }

  async #serve(
    call: number,
    request: wire.Request['call'],
    { payload, transitMs }: Pick<Frame, 'payload' | 'transitMs'>,
    credits: number,
  ): Promise<void> {
    const releases: (() => void)[] = [() => (this.#creditsServed -= credits)]
    const onDequeued = (): void => releases.forEach((release) => release())
    const reply: { payload?: Uint8Array; onReceipt?: (bytes: number) => void; timer?: NodeJS.Timeout } = {}
    const settle = (arrived: boolean): void => {
      if (this.#unreceipted.get(call) === settle) this.#unreceipted.delete(call)
      clearTimeout(reply.timer)
      reply.onReceipt?.(arrived ? (reply.payload?.length ?? 0) : 0)
    }
    try {
      const handler = request.case && (this.#handlers[request.case] as AnyHandler | undefined)
      if (!handler) throw new PeercacheError('not-allowed', `the call ${request.case ?? 'sent'} is not offered here`)
      const value = await handler(request.value, {
        payload,
        transitMs,
        signal: this.closed,
        attach: (bytes) => (reply.payload = bytes),
        defer: (release) => releases.push(release),
        onReceipt: (listener) => (reply.onReceipt = listener),
      })
      const wantsReceipt = Boolean(reply.onReceipt && reply.payload) && !this.#unreceipted.has(call)
      const body = { case: 'reply', value: { call: { case: request.case, value } } }
      this.#channel.send(encode(call, body, wantsReceipt), reply.payload, onDequeued)
      if (wantsReceipt && !this.closed.aborted) {
        this.#unreceipted.set(call, settle)
        reply.timer = setTimeout(settle, limits.receiptMs, false)
      } else {
        settle(false)
      }
    } catch (error) {
      this.#channel.send(encode(call, { case: 'failure', value: toFailure(error) }), undefined, onDequeued)
      settle(false)
    }
  }
}
