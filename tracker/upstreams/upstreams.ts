import ignore from 'ignore'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import { quote } from '../../shared/base/text.ts'
import { formatId } from '../../shared/model/ids.ts'
import type { RemoteId } from '../../shared/model/remote.ts'
import type { RemoteLocation, RemoteOrigin } from '../origins/remote-origin.ts'
import type { UpstreamConfig } from '../origins/remote/config.ts'

export interface Upstream {
  config: UpstreamConfig
  origin: RemoteOrigin
  /** A request holds a slot from when it is sent until its file is stored. */
  slots: FairQueue
}

/** A file at an upstream. */
export interface RemoteTarget extends RemoteLocation {
  upstream: Upstream
  /** Its `remote:` id, in the one spelling that all others lead to. */
  id: string
  /** Whether a stored copy is never revalidated. */
  isImmutable: boolean
}

/**
 * Whether the path matches a .gitignore pattern. A directory never does, because its listing changes even if its files do
 * not. Each call builds a new matcher, because a matcher remembers every path that it has seen.
 */
function matchesAny(patterns: string[], path: string): boolean {
  if (patterns.length === 0 || path === '' || path.endsWith('/')) return false
  return ignore({ ignorecase: false, allowRelativePaths: true }).add(patterns).ignores(path)
}

/** The configured upstreams, which are all that the tracker ever fetches from. */
export class Upstreams {
  private constructor(readonly all: Upstream[]) {}

  static async open(configs: readonly UpstreamConfig[], log: Log): Promise<Upstreams> {
    const open = async (config: UpstreamConfig): Promise<Upstream> => ({
      config,
      // A tracker with no upstream does not load the HTTP client.
      origin: await (await import('../origins/remote/open-origin.ts')).openRemoteOrigin(config, log),
      slots: new FairQueue({ slots: config.connections }),
    })
    return new Upstreams(await Promise.all(configs.map(open)))
  }

  locate(id: RemoteId): RemoteTarget {
    const upstream = this.all.find(({ config }) => config.name === id.upstream)
    if (!upstream) {
      const names = this.all.map(({ config }) => config.name).join(', ')
      throw new PeercacheError(
        'not-found',
        `the tracker has no upstream ${quote(id.upstream)}; ${names ? `it has ${names}` : 'none is configured'}`,
      )
    }
    const location = upstream.origin.locate(id.path)
    const { path, digest } = location
    const isImmutable = digest !== undefined || matchesAny(upstream.config.immutable, path)
    return { ...location, upstream, id: formatId({ ...id, path }), isImmutable }
  }

  async close(): Promise<void> {
    await Promise.all(this.all.map(({ origin }) => origin.close()))
  }
}
