import type { OriginPath } from '../../../shared/model/ids.ts'
import type { RemoteLocation } from '../remote-origin.ts'
import type { UpstreamConfig } from './config.ts'
import type { HttpRequest, RequestHeaders } from './connections.ts'
import { authorizationHeader, type Credentials } from './credentials.ts'
import { HttpOriginBase } from './http-origin-base.ts'
import type { Reply, UpstreamClient } from './upstream-client.ts'

/** Encodes the path of a `remote:` id for a URL. Some servers take a bare `+` for a space. */
function encodePath(path: string): string {
  return path.replace(/[^%/@:\w.~-]+/gu, encodeURIComponent)
}

/** The files below a URL of a web server. */
export class HttpOrigin extends HttpOriginBase {
  constructor(
    config: UpstreamConfig,
    client: UpstreamClient,
    private readonly authorization: Credentials<string>,
  ) {
    super(config, client)
  }

  locate(path: string): RemoteLocation {
    return { path: path as OriginPath }
  }

  protected request(
    method: HttpRequest['method'],
    path: OriginPath,
    headers: RequestHeaders,
    signal: AbortSignal,
  ): Promise<Reply> {
    const authorize = async (): Promise<RequestHeaders> => authorizationHeader(await this.authorization())
    const url = new URL(`${this.config.url}/${encodePath(path)}`)
    return this.client.send({ method, url, headers: { accept: '*/*', ...headers }, authorize }, signal)
  }
}
