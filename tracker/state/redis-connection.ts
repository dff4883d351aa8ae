import { Cluster, type Redis } from 'ioredis'
import { Notifier } from '../../shared/async/notifier.ts'
import { runningMs } from '../../shared/async/running-time.ts'
import { Condition, unlessAborted, within } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { trackerStopping } from '../base/stopping.ts'
import { clientFor, retryMs } from './redis-client.ts'
import type { Script } from './redis-script.ts'
import { nameOfRedis, type RedisUrl } from './redis-url.ts'

/** Replies that say that Redis is starting, failing over or busy. */
const transientReply = /\b(LOADING|READONLY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|NOREPLICAS|BUSY|MOVED|ASK)\b/
const authReply = /\b(WRONGPASS|NOAUTH|NOPERM)\b/

/** Returns the fix if a reply shows that the URL's scheme does not match the server. */
function schemeAdvice({ kind, tls }: RedisUrl, reply: string): string | undefined {
  const scheme = tls ? 'rediss' : 'redis'
  if (kind === 'single' && /^(MOVED|ASK) |not allowed in cluster mode/.test(reply))
    return `is a node of a Redis Cluster; write ${scheme}+cluster:// in --redis, with no database number`
  if (kind === 'single' && /unknown command .evalsha/i.test(reply))
    return `runs no scripts; if it is a sentinel, write ${scheme}+sentinel://HOST:PORT/NAME in --redis`
  if (kind === 'cluster' && reply.includes('cluster support disabled'))
    return `is not a Redis Cluster; write ${scheme}:// in --redis`
  return undefined
}

/**
 * Sends commands to Redis. During a restart or a failover a command is retried for `limits.redisPatienceMs`, and then
 * fails as `unreachable`.
 */
export class RedisConnection {
  readonly name: string
  /** How many writes Redis has refused because it is full. */
  refusals = 0
  /** Emitted with the message for each of those. */
  readonly refused = new Notifier<[message: string]>()
  readonly #abortController = new AbortController()
  readonly #ready = new Condition()
  /** Why the client last lost or failed to make its connection. */
  #connectionError: string | undefined
  /** Why Redis will not select the database, if it refused to on the latest connection. */
  #selectError: PeercacheError | undefined
  /** When the first of the commands that have failed in a row was sent. */
  #failingSinceMs: number | undefined

  private constructor(
    private readonly client: Redis | Cluster,
    private readonly url: RedisUrl,
  ) {
    this.name = nameOfRedis(url)
    const recordError = (error: Error & { lastNodeError?: Error }): void => {
      this.#connectionError = causeOf(error.lastNodeError ?? error)
    }
    client.on('error', recordError).on('node error', recordError)
    // After a refused SELECT the client would carry on in database 0, where another cluster may be.
    let isSelected = true
    client.on('connect', () => (isSelected = true))
    client.on('error', (error: Error & { command?: { name: string } }) => {
      if (error.command?.name !== 'select' || error.name !== 'ReplyError') return
      isSelected = false
      const refusal = `refuses database ${url.database}: ${error.message}; check the number in --redis, or use database 0 with ?prefix=NAME`
      const message = `${this.name} ${schemeAdvice(url, error.message) ?? refusal}`
      const hasOtherCause = transientReply.test(error.message) || error.message.includes('NOAUTH')
      this.#selectError = hasOtherCause ? undefined : new PeercacheError('failed', message)
      client.disconnect(true)
      this.#ready.notifyAll()
    })
    client.on('ready', () => {
      if (!isSelected) return
      this.#connectionError = this.#selectError = undefined
      this.#ready.notifyAll()
    })
  }

  static async open(url: RedisUrl): Promise<RedisConnection> {
    return new RedisConnection(await clientFor(url), url)
  }

  /** Runs a script and returns its reply. The script may run twice if the first reply is lost. */
  run<T>({ source, sha1 }: Script, keys: string[], args: (string | number)[]): Promise<T> {
    const { client } = this
    return this.#sendWithRetry(() =>
      client.evalsha(sha1, keys.length, ...keys, ...args).catch((error: unknown) => {
        if (!causeOf(error).includes('NOSCRIPT')) throw error
        return client.eval(source, keys.length, ...keys, ...args)
      }),
    ) as Promise<T>
  }

  /** Returns warnings about Redis settings that can lose data, and about those that Redis does not let this user read. */
  async warnings(): Promise<string[]> {
    const { client } = this
    const found = new Set<string>()
    for (const node of client instanceof Cluster ? client.nodes('master') : [client]) {
      const info = await node.info().catch(() => '')
      const fieldOf = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1]
      const [, fsync] = (await node.config('GET', 'appendfsync').catch(() => [])) as (string | undefined)[]
      const unread = [
        ...(fieldOf('aof_enabled') === undefined ? ['appendonly'] : []),
        ...(fsync === undefined && fieldOf('aof_enabled') !== '0' ? ['appendfsync'] : []),
        ...(fieldOf('maxmemory_policy') === undefined ? ['maxmemory-policy'] : []),
      ]
      if (unread.length > 0)
        found.add(
          `denies INFO or CONFIG, so its settings could not be checked (${unread.join(', ')}); see that it has appendonly yes, appendfsync always and maxmemory-policy noeviction`,
        )
      // No peercache key has a time to live, so the volatile policies never evict one.
      if (fieldOf('maxmemory_policy')?.startsWith('allkeys'))
        found.add('may evict records, which stops the cluster or loses files; set maxmemory-policy noeviction')
      if (fieldOf('aof_enabled') === '0')
        found.add('forgets what was published if it restarts; set appendonly yes and appendfsync always')
      else if (fsync !== undefined && fsync !== 'always')
        found.add('forgets the latest publishes in a power cut; set appendfsync always')
    }
    return [...found].map((warning) => `${this.name} ${warning}`)
  }

  /** Fails every pending command, and all later ones. */
  close(): void {
    this.#abortController.abort(trackerStopping())
    this.client.disconnect()
  }

  async #sendWithRetry(send: () => Promise<unknown>): Promise<unknown> {
    const { signal } = this.#abortController
    for (const startMs = runningMs(); ;) {
      const sentMs = runningMs()
      let cause = 'it does not answer'
      try {
        const answer = await unlessAborted(within(Promise.all([send()]), limits.redisPatienceMs), signal)
        if (answer) {
          this.#failingSinceMs = undefined
          return answer[0]
        }
      } catch (error) {
        signal.throwIfAborted()
        if (this.#selectError) throw this.#selectError
        const isReply = error instanceof Error && error.name === 'ReplyError'
        cause = isReply ? error.message : (this.#connectionError ?? 'the connection is down')
        const advice = schemeAdvice(this.url, cause)
        if (advice) throw new PeercacheError('failed', `${this.name} ${advice}`)
        if (isReply && /\bOOM\b/.test(cause)) {
          const message = `${this.name} has reached its maxmemory; run a weed, or raise that setting`
          this.refusals++
          this.refused.emit(message)
          throw new PeercacheError('full', message)
        }
        if (authReply.test(cause))
          throw new PeercacheError(
            'failed',
            `${this.name} refuses the tracker: ${cause}; check the user and password in --redis`,
          )
        if (isReply && !transientReply.test(cause)) throw new PeercacheError('failed', `${this.name} says: ${cause}`)
      }
      // Once an outage has lasted longer than a command would wait, new commands fail without being retried.
      this.#failingSinceMs ??= sentMs
      if (runningMs() - Math.min(startMs, this.#failingSinceMs) >= limits.redisPatienceMs)
        throw new PeercacheError(
          'unreachable',
          `the tracker cannot reach ${this.name}: ${cause}; check that it is running`,
        )
      await this.#ready.wait(signal, retryMs)
    }
  }
}
