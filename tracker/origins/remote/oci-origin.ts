import { PeercacheError } from '../../../shared/base/errors.ts'
import { quote } from '../../../shared/base/text.ts'
import type { Digest, OriginPath } from '../../../shared/model/ids.ts'
import {
  formatRegistryPath,
  manifestTypes,
  parseImageName,
  parseRegistryPath,
  type RegistryPath,
} from '../../../shared/model/image.ts'
import type { OpenedFile } from '../origin.ts'
import type { CopyValidators, RemoteFile, RemoteLocation } from '../remote-origin.ts'
import type { UpstreamConfig } from './config.ts'
import { discard, type HttpRequest, type RequestHeaders } from './connections.ts'
import type { Credentials } from './credentials.ts'
import { HttpOriginBase } from './http-origin-base.ts'
import { RegistryAuth } from './registry-auth.ts'
import type { Reply, UpstreamClient } from './upstream-client.ts'

function statedDigest({ message }: Reply): Digest | undefined {
  return /^sha256:([0-9a-f]{64})$/.exec(String(message.headers['docker-content-digest']))?.[1] as Digest | undefined
}

/** The manifests and blobs of a container registry. A path in its URL is the start of every repository's name. */
export class OciOrigin extends HttpOriginBase {
  readonly #auth: RegistryAuth

  constructor(config: UpstreamConfig, client: UpstreamClient, login: Credentials<string>) {
    super(config, client)
    this.#auth = new RegistryAuth(config.name, client, login)
  }

  locate(path: string): RemoteLocation {
    const parsed = this.#parse(path)
    const { digest, kind, repository } = parsed
    return {
      path: formatRegistryPath(parsed) as OriginPath,
      digest,
      ...(kind === 'manifests' ? { repository } : { blobRepository: repository }),
    }
  }

  /** A tag is checked by HEAD, which Docker Hub does not count against its limit on pulls. */
  override async openIfChanged(
    path: OriginPath,
    copy: CopyValidators,
    signal: AbortSignal,
  ): Promise<OpenedFile<RemoteFile> | undefined> {
    const reply = await this.request('HEAD', path, {}, signal)
    reply.message.resume()
    return reply.status === 200 && statedDigest(reply) === copy.digest ? undefined : this.open(path, signal)
  }

  override close(): Promise<void> {
    this.#auth.close()
    return super.close()
  }

  protected override opened(path: OriginPath, reply: Reply, signal: AbortSignal): OpenedFile<RemoteFile> {
    const { file, chunks } = super.opened(path, reply, signal)
    if (this.#parse(path).digest) return { file, chunks }
    const type = file.headers.contentType?.replace(/\s*;.*/, '') ?? ''
    if (manifestTypes.includes(type)) return { file: { ...file, digest: statedDigest(reply) }, chunks }
    discard(reply.message)
    throw this.client.failure(`it has sent ${quote(type)} in place of a manifest`)
  }

  protected request(
    method: HttpRequest['method'],
    path: OriginPath,
    headers: RequestHeaders,
    signal: AbortSignal,
  ): Promise<Reply> {
    const [{ origin, pathname }, parsed] = [new URL(this.config.url), this.#parse(path)]
    const repository = `${pathname.replace(/^\/v2(?=\/|$)/, '')}/${parsed.repository}`.replace(/^\/+/, '')
    const url = new URL(`${origin}/v2/${formatRegistryPath({ ...parsed, repository })}`)
    const accept = parsed.kind === 'manifests' ? manifestTypes.join(', ') : '*/*'
    return this.#auth.send({ method, url, headers: { accept, ...headers } }, repository, signal)
  }

  #parse(path: string): RegistryPath {
    const asPath = parseRegistryPath(path)
    const parsed = asPath ?? parseImageName(path)
    if (!parsed)
      throw new PeercacheError(
        'invalid',
        `${quote(path)} is not an image; write NAME:TAG or NAME@sha256:HEX, with NAME in lower case`,
      )
    const isOfficial = !asPath && this.config.name === 'docker.io' && !parsed.repository.includes('/')
    return isOfficial ? { ...parsed, repository: `library/${parsed.repository}` } : parsed
  }
}
