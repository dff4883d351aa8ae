/** Pulls of container images, under /v2/ (the OCI distribution specification). */
import { limits } from '../../../shared/base/limits.ts'
import { quote } from '../../../shared/base/text.ts'
import { allow, send } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import { type Digest, formatDigest } from '../../../shared/model/ids.ts'
import {
  formatRegistryPath,
  parseImageManifest,
  parseRegistryPath,
  type RegistryPath,
} from '../../../shared/model/image.ts'
import type { RemoteId } from '../../../shared/model/remote.ts'
import type { RequestContext } from '../../base/request-context.ts'
import { readBuffer } from '../../store/blob-reader.ts'
import type { RemoteRecord } from '../../store/remote-files.ts'
import type { UpstreamInfo } from '../../store/upstream-list.ts'
import { notBazels, remoteStatuses, sendRemoteFile, warningHeader } from './remote-response.ts'
import { type Adapter, decodePath, type ToolRequest } from './tool-request.ts'

const apiVersion = { 'docker-distribution-api-version': 'registry/2.0' }

const errorCodes: Partial<Record<number, string>> = {
  400: 'NAME_INVALID',
  403: 'DENIED',
  404: 'NAME_UNKNOWN',
  405: 'UNSUPPORTED',
  416: 'RANGE_INVALID',
}

/** The upstream is the one that `ns` names, or else the first part of the name, or else the default. */
export function chooseUpstream(upstreams: UpstreamInfo[], ns: string | null, path: string): RemoteId {
  const registries = upstreams.filter(({ kind }) => kind === 'oci')
  const named = (name: string): UpstreamInfo | undefined => registries.find((one) => one.name === name.toLowerCase())
  const [prefix = '', ...rest] = path.split('/')
  const prefixed = ns === null && rest.length > 2 ? named(prefix) : undefined
  const upstream = ns === null ? (prefixed ?? registries.find(({ isDefault }) => isDefault)) : named(ns)
  if (!upstream)
    throw new HttpError(
      404,
      `the tracker has no upstream of the kind oci called ${quote(ns ?? prefix)}${ns === null ? ', and no default one' : ''}`,
    )
  const parsed = parseRegistryPath(prefixed ? rest.join('/') : path)
  if (!parsed) throw new HttpError(400, `${quote(path)} has a malformed name, tag or SHA-256 digest`)
  return { kind: 'remote', upstream: upstream.name, path: formatRegistryPath(parsed) }
}

async function idOf({ core, exchange }: ToolRequest, path: string, context: RequestContext): Promise<RemoteId> {
  return chooseUpstream(
    await core.upstreamList.get(context),
    new URLSearchParams(exchange.request.query).get('ns'),
    path,
  )
}

const digestHeaders = (digest: Digest): Record<string, string> => ({
  ...apiVersion,
  'docker-content-digest': formatDigest(digest),
  etag: `"${digest}"`,
})

function serveManifest(call: ToolRequest, path: string, digest: Digest | undefined): Promise<void> {
  const { blobs, buildCache, layerReadAhead, remoteFiles } = call.core
  return call.withContext(limits.defaultTimeoutMs, async (context) => {
    const cached = digest && buildCache.findLocal(digest)
    const { record, warning }: Pick<RemoteRecord, 'record' | 'warning'> = cached
      ? { record: cached }
      : await remoteFiles.stat(await idOf(call, path, context), context)
    const notManifest = new HttpError(404, `${formatDigest(record.digest)} is not a manifest`)
    if (record.size > limits.maxImageManifestBytes) throw notManifest
    const reader = await blobs.open(record, 'sequential', context)
    const bytes = await readBuffer(reader, { start: 0, end: record.size }, context).finally(() => reader.close())
    const manifest = parseImageManifest(bytes)
    if (!manifest) throw notManifest
    layerReadAhead.noteLayers(manifest.layers)
    const { response } = call.exchange
    response.begin(200, bytes.length, {
      'content-type': manifest.mediaType,
      ...digestHeaders(record.digest),
      ...warningHeader(warning),
    })
    response.end(bytes)
  })
}

async function serveBlob(call: ToolRequest, path: string, digest: Digest): Promise<void> {
  const { method, headers } = call.exchange.request
  const readAhead = (): void => {
    if (method === 'GET' && !headers.has('range'))
      call.core.layerReadAhead.noteRead(digest, (next, context) =>
        idOf(call, path.slice(0, -digest.length) + next, context),
      )
  }
  const record = call.core.buildCache.findLocal(digest)
  if (record) {
    readAhead()
    return call.sendBlob({ record }, digestHeaders(digest))
  }
  const id = await call.withContext(limits.defaultTimeoutMs, (context) => idOf(call, path, context))
  return sendRemoteFile(
    call,
    id,
    () => ({ 'content-type': 'application/octet-stream', ...digestHeaders(digest) }),
    readAhead,
  )
}

export const registry: Adapter = {
  name: 'registry',
  match: new RegExp(`^${notBazels}/v2(?:/|$)(.*)$`),
  statusFor: (code) => remoteStatuses[code],
  errorBody: ({ status, message }, { path }) => {
    const unknown = status === 404 && /\/(manifest|blob)s\/[^/]*$/.exec(path)?.[1]
    return {
      errors: [{ code: unknown ? `${unknown.toUpperCase()}_UNKNOWN` : (errorCodes[status] ?? 'UNAVAILABLE'), message }],
    }
  },
  serve(call, encoded) {
    allow(call.exchange, 'GET', 'HEAD')
    if (encoded === '') {
      send(call.exchange.response, 200, '{}', 'application/json', apiVersion)
      return undefined
    }
    const path = decodePath(encoded)
    const end = /\/(?:manifests|blobs)\/[^/]+$/.exec(path)?.[0]
    if (end === undefined) throw new HttpError(404, 'this registry serves only manifests and blobs')
    // The name is checked once its upstream is known. A digest that is cached here needs neither.
    const { kind, digest }: Partial<RegistryPath> = parseRegistryPath(`name${end}`) ?? {}
    if (kind === undefined) throw new HttpError(400, `${quote(path)} has a malformed tag or SHA-256 digest`)
    return kind === 'blobs' && digest ? serveBlob(call, path, digest) : serveManifest(call, path, digest)
  },
}
