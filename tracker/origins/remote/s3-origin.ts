import aws4 from 'aws4'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { quote } from '../../../shared/base/text.ts'
import type { OriginPath } from '../../../shared/model/ids.ts'
import type { RemoteLocation } from '../remote-origin.ts'
import type { UpstreamConfig } from './config.ts'
import type { HttpRequest, RequestHeaders } from './connections.ts'
import type { AwsKeys, Credentials } from './credentials.ts'
import { HttpOriginBase } from './http-origin-base.ts'
import type { Reply, UpstreamClient } from './upstream-client.ts'

/** Encodes a key as a signature does, so that the server checks the same text that was signed. */
function encodeKey(key: string): string {
  return key.replace(/[^/\w.~-]+/gu, (text) => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&'))
}

/** Returns the URL of an object. A bucket whose name has a dot is not covered by Amazon's certificates as a host name. */
export function objectUrl(
  { url, endpoint }: Pick<UpstreamConfig, 'url' | 'endpoint'>,
  region: string,
  path: string,
): URL {
  const [{ host: bucket, pathname: prefix }, amazon] = [new URL(url), `s3.${region}.amazonaws.com`]
  const base =
    endpoint !== undefined || bucket.includes('.')
      ? `${endpoint ?? `https://${amazon}`}/${bucket}`
      : `https://${bucket}.${amazon}`
  return new URL(base + encodeKey(decodeURIComponent(`${prefix}/${path}`)))
}

/** The objects below a prefix of a bucket. Without keys, its requests are anonymous. */
export class S3Origin extends HttpOriginBase {
  constructor(
    config: UpstreamConfig,
    client: UpstreamClient,
    private readonly keys: Credentials<AwsKeys>,
  ) {
    super(config, client)
  }

  /** Refuses a path that names no object, because a GET of the bucket itself would list it. */
  locate(path: string): RemoteLocation {
    if (/(^|\/|%2F)\.?$/.test(path))
      throw new PeercacheError('not-found', `${quote(path)} names no object of the upstream ${this.config.name}`)
    return { path: path as OriginPath }
  }

  /** S3 does not know `If-Range`. It answers `If-Match` with 412 once the object has changed. */
  protected override conditionFor(validator: string): RequestHeaders {
    return Number.isNaN(Date.parse(validator)) || validator.startsWith('"')
      ? { 'if-match': validator }
      : { 'if-unmodified-since': validator }
  }

  protected request(
    method: HttpRequest['method'],
    path: OriginPath,
    headers: RequestHeaders,
    signal: AbortSignal,
  ): Promise<Reply> {
    const region = this.config.region ?? (process.env.AWS_REGION || 'us-east-1')
    const authorize = async (url: URL): Promise<RequestHeaders> => {
      const keys = await this.keys()
      const unsigned = { service: 's3', region, method, host: url.host, path: url.pathname + url.search }
      return keys ? (aws4.sign(unsigned, keys).headers as RequestHeaders) : {}
    }
    return this.client.send({ method, url: objectUrl(this.config, region, path), headers, authorize }, signal)
  }
}
