import { causeOf, PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type Log, throttle } from '../../../shared/base/log.ts'
import type { Exchange } from '../../../shared/http/exchange.ts'
import { type Guard, loopbackGuard, passwordGuard } from '../../../shared/http/guard.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import type { Monitoring } from '../../../shared/http/monitoring.ts'
import { serveHttp } from '../../../shared/http/server.ts'
import type { Endpoint, TcpListener } from '../../../shared/http/tcp-listener.ts'
import { KeyTooLong } from '../../store/key-store.ts'
import { bazel } from './bazel.ts'
import { keyValues } from './key-values.ts'
import { mirror } from './mirror.ts'
import { nx } from './nx.ts'
import { registry } from './registry.ts'
import { type Adapter, type HttpDeps, miss, ToolRequest } from './tool-request.ts'
import { turborepo } from './turborepo.ts'

/** The methods that the metrics name. Any other is counted as `other`. */
const methods = new Set(['GET', 'HEAD', 'PUT', 'DELETE', 'POST', 'PROPFIND', 'MKCOL', 'OPTIONS'])
/** Bazel's adapter comes last, because a Bazel instance name can match any path prefix. */
const adapters = [keyValues, turborepo, nx, mirror, registry, bazel]

const errorStatuses = { invalid: 400, 'not-allowed': 403, 'not-found': 500, failed: 500, unreachable: 503, full: 507 }

/** Starts the listener for `--http`, which serves the build tools' routes and the monitoring routes. */
export function startListener(
  endpoint: Endpoint & { password?: string },
  monitoring: Monitoring,
  deps: HttpDeps & { log: Log },
): Promise<TcpListener> {
  const [{ log }, { password }] = [deps, endpoint]
  const help = "Build tools' requests, by their answers."
  const countRequest = monitoring.labelledCounter('tool_requests_total', help, ['tool', 'method', 'code'])
  const guardFor = (isLocal: boolean): Guard => {
    if (password !== undefined) {
      const guard = passwordGuard(() => [password], "give the agent's --http-password-file, by Basic or Bearer")
      return (request) => {
        if (!adapters.some(({ isPreflight, match }) => isPreflight?.(request) && match.test(request.path)))
          guard(request)
      }
    }
    if (isLocal) return loopbackGuard
    throw new PeercacheError('invalid', '--http beyond loopback needs --http-password-file')
  }
  const mayWarn = throttle(limits.pollMs)

  /**
   * Maps an error to an HTTP status. Unless its adapter says otherwise, a read that fails is a miss, so that the build
   * continues.
   */
  function failure(adapter: Adapter, { request, response }: Exchange, error: unknown): HttpError {
    const { method } = request
    if (error instanceof HttpError) return error
    if (error instanceof KeyTooLong) return new HttpError(414, error.message)
    const code = error instanceof PeercacheError ? error.code : 'failed'
    const status =
      adapter.statusFor?.(code, request) ?? (method === 'GET' || method === 'HEAD' ? undefined : errorStatuses[code])
    const isPlainNotFound = code === 'not-found' && status === 404
    if (code !== 'unreachable' && !isPlainNotFound && !response.isAbandoned && mayWarn())
      log.warn({ tool: adapter.name, method, cause: causeOf(error) }, "a build tool's request failed")
    return status === undefined ? miss : new HttpError(status, causeOf(error))
  }

  return serveHttp(endpoint, guardFor, (exchange) => {
    const { method, path } = exchange.request
    for (const adapter of adapters) {
      const found = adapter.match.exec(path)
      if (!found) continue
      const count = (status = exchange.response.status): void =>
        countRequest(adapter.name, methods.has(method) ? method : 'other', String(status))
      const fail = (error: unknown): never => {
        const refusal = failure(adapter, exchange, error)
        count(refusal.status)
        const { status, message, headers } = refusal
        throw adapter.errorBody
          ? new HttpError(status, message, headers, adapter.errorBody(refusal, exchange.request))
          : refusal
      }
      try {
        const serving = adapter.serve(new ToolRequest(exchange, deps), ...found.slice(1))
        if (!serving) count()
        return serving?.then(() => count(), fail)
      } catch (error) {
        fail(error)
      }
    }
    return monitoring.handle(exchange)
  })
}
