/** Reads an upstream's credentials. No error here repeats any part of them. */
import { causeOf, PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Log } from '../../../shared/base/log.ts'
import { readSettingsFile } from '../../../shared/io/settings-file.ts'
import type { UpstreamConfig } from './config.ts'
import type { RequestHeaders } from './connections.ts'

export interface AwsKeys {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
}

/** Returns the current credentials, or `undefined` if the upstream has none. */
export type Credentials<T> = () => Promise<T | undefined>

const basic = (userAndPassword: string): string => `Basic ${Buffer.from(userAndPassword).toString('base64')}`

export function authorizationHeader(value: string | undefined): RequestHeaders {
  return value === undefined ? {} : { authorization: value }
}

/** Parses one line, `USER:PASSWORD` or `Bearer TOKEN`, into the value of an Authorization header. */
export function parseHttpCredentials(text: string): string {
  const token = /^bearer[ \t]+([!-~]+)$/i.exec(text.trim())?.[1]
  if (token !== undefined) return `Bearer ${token}`
  if (/^[^:\n]*:[^\n]*$/.test(text.trim())) return basic(text.trim())
  throw new Error('it must have one line: USER:PASSWORD, or Bearer TOKEN')
}

/** Parses a profile of an AWS credentials file. Keys before any section belong to `default`. */
export function parseAwsCredentials(text: string, profile = 'default'): AwsKeys {
  const values = new Map<string, string>()
  let section = 'default'
  for (const line of text.split('\n').map((whole) => whole.trim())) {
    section = /^\[\s*(?:profile\s+)?([^\]]*)\]/i.exec(line)?.[1]?.trim() ?? section
    const [, key, value] = /^(\w+)\s*=\s*["']?([!#-&(-~]+)/.exec(line) ?? []
    if (key && value && section.toLowerCase() === profile.toLowerCase()) values.set(key.toLowerCase(), value)
  }
  const [accessKeyId, secretAccessKey] = [values.get('aws_access_key_id'), values.get('aws_secret_access_key')]
  if (accessKeyId && secretAccessKey)
    return { accessKeyId, secretAccessKey, sessionToken: values.get('aws_session_token') }
  throw new Error(`its profile [${profile}] must have aws_access_key_id and aws_secret_access_key`)
}

/** Docker Hub has several names, and `docker login` saves yet another. */
function registryOf(name: string): string {
  const host = name
    .toLowerCase()
    .replace(/^https?:\/\//, '')
    .replace(/\/.*/s, '')
  return /^(index\.|registry-1\.)?docker\.io$/.test(host) ? 'docker.io' : host
}

type DockerLogin = Partial<Record<'auth' | 'username' | 'password', unknown>> | null

/** Finds a registry's login in Docker's config.json, and returns it as the value of an Authorization header. */
export function parseDockerCredentials(text: string, url: string): string {
  let logins: [string, DockerLogin][]
  try {
    logins = Object.entries((JSON.parse(text) as { auths?: Record<string, DockerLogin> }).auths ?? {})
  } catch {
    throw new Error("it is not JSON, as Docker's config.json is")
  }
  for (const [name, login] of logins) {
    if (registryOf(name) !== registryOf(url)) continue
    const { auth, username, password } = login ?? {}
    if (typeof auth === 'string' && auth !== '') {
      const decoded = Buffer.from(auth, 'base64')
      if (/^[\w+/=\s-]+$/.test(auth) && decoded.includes(':')) return `Basic ${decoded.toString('base64')}`
      throw new Error(`its "auth" for ${registryOf(url)} must be USER:PASSWORD in base64`)
    }
    if (typeof username === 'string' && typeof password === 'string') return basic(`${username}:${password}`)
  }
  throw new Error(`its "auths" has no login for ${registryOf(url)}; credential helpers are not run`)
}

/**
 * Reads the credentials from their file or variable, and fails if they are malformed. The file is read again when it is
 * used, at most once a second, so that it can be replaced while the tracker runs.
 */
export async function openCredentials<T>(
  { name, credentialsFile, credentialsVariable }: UpstreamConfig,
  parse: (text: string) => T,
  log: Log,
): Promise<Credentials<T>> {
  const source = credentialsFile ?? credentialsVariable
  if (source === undefined) return () => Promise.resolve(undefined)
  const read = async (): Promise<T> => {
    const text =
      credentialsFile === undefined ? process.env[source] : await readSettingsFile(source, 'credentials file')
    try {
      if (text === undefined) throw new Error('it is not set')
      return parse(text)
    } catch (error) {
      // A secret may have been pasted where its variable's name belongs.
      throw new PeercacheError(
        'invalid',
        `the upstream ${name}: ${credentialsFile ?? 'its credentials-variable'}: ${causeOf(error)}`,
      )
    }
  }
  const latest = { value: await read(), atMs: performance.now(), problem: '' }
  return async () => {
    if (performance.now() - latest.atMs < limits.pollMs) return latest.value
    latest.atMs = performance.now()
    try {
      Object.assign(latest, { value: await read(), problem: '' })
    } catch (error) {
      if (latest.problem !== causeOf(error))
        log.warn({ cause: (latest.problem = causeOf(error)) }, 'using the earlier credentials')
    }
    return latest.value
  }
}
