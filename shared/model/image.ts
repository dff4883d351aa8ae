/**
 * Container images, as far as a pull needs them: names, references and manifests (the OCI image and distribution
 * specifications).
 */
import type { Digest } from './ids.ts'

const [ociManifest, ociIndex] = [
  'application/vnd.oci.image.manifest.v1+json',
  'application/vnd.oci.image.index.v1+json',
]

export const manifestTypes = [
  ociManifest,
  ociIndex,
  'application/vnd.docker.distribution.manifest.v2+json',
  'application/vnd.docker.distribution.manifest.list.v2+json',
]

/** Something that a registry serves. `reference` is a tag, or else the `digest` with `sha256:` before it. */
export interface RegistryPath {
  repository: string
  kind: 'manifests' | 'blobs'
  reference: string
  digest?: Digest
}

const componentForm = /^[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*$/
const tagForm = /^\w[\w.-]{0,127}$/

const digestIn = (reference: unknown): Digest | undefined =>
  typeof reference === 'string' ? (/^sha256:([0-9a-f]{64})$/.exec(reference)?.[1] as Digest | undefined) : undefined

/** Parses `NAME/manifests/REFERENCE` or `NAME/blobs/DIGEST`. Returns `undefined` for anything else. */
export function parseRegistryPath(path: string): RegistryPath | undefined {
  const parts = path.split('/')
  const [reference = '', kind] = [parts.pop(), parts.pop()]
  if ((kind !== 'manifests' && kind !== 'blobs') || parts.length === 0) return undefined
  const digest = digestIn(reference)
  const isValid =
    parts.every((part) => componentForm.test(part)) && (digest ?? (kind === 'manifests' && tagForm.test(reference)))
  return isValid ? { repository: parts.join('/'), kind, reference, digest } : undefined
}

/** Parses an image as people write it: `NAME`, `NAME:TAG`, `NAME@DIGEST` or `NAME:TAG@DIGEST`. */
export function parseImageName(text: string): RegistryPath | undefined {
  const [, name, tag = 'latest', digest] = /^([^:@]+)(?::([^:@/]+))?(?:@(sha256:[^/]+))?$/.exec(text) ?? []
  return name === undefined ? undefined : parseRegistryPath(`${name}/manifests/${digest ?? tag}`)
}

export function formatRegistryPath({ repository, kind, reference }: RegistryPath): string {
  return `${repository}/${kind}/${reference}`
}

export interface ImageManifest {
  mediaType: string
  /** For an index, its images. `platform` is as in `linux/amd64`. */
  manifests: { digest: Digest; platform: string | undefined }[]
  /** For an image, its configuration and the layers that its registry holds. */
  blobs: Digest[]
  /** Those layers, from the lowest up. */
  layers: Digest[]
}

type Fields = Partial<Record<string, unknown>>

const fieldsOf = (value: unknown): Fields => (typeof value === 'object' && value !== null ? value : {})
const listOf = (value: unknown): Fields[] => (Array.isArray(value) ? value.map(fieldsOf) : [])

/** Returns `undefined` unless the bytes are a manifest or an index. It leaves out any part that has another kind of digest. */
export function parseImageManifest(bytes: Buffer): ImageManifest | undefined {
  let json: Fields
  try {
    json = fieldsOf(JSON.parse(bytes.toString()))
  } catch {
    return undefined
  }
  // OCI lets a manifest leave its type out, and Docker does not.
  const mediaType = json.mediaType ?? (json.manifests ? ociIndex : ociManifest)
  if (json.schemaVersion !== 2 || typeof mediaType !== 'string' || !manifestTypes.includes(mediaType)) return undefined
  const manifests = listOf(json.manifests).flatMap((entry) => {
    const [digest, { os, architecture }] = [digestIn(entry.digest), fieldsOf(entry.platform)]
    const platform = typeof os === 'string' && typeof architecture === 'string' ? `${os}/${architecture}` : undefined
    return digest ? { digest, platform } : []
  })
  const held = listOf(json.layers).filter(({ urls }) => listOf(urls).length === 0)
  const layers = [...new Set(held.flatMap(({ digest }) => digestIn(digest) ?? []))]
  const config = digestIn(fieldsOf(json.config).digest)
  return { mediaType, manifests, layers, blobs: config ? [config, ...layers] : layers }
}
