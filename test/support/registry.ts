/** Debian's docker-registry, with a token server if it is to ask for credentials. */
import { randomUUID, sign, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { makeCertificate } from './certificates.ts'
import { writeImages } from './images.ts'
import { quietPort } from './ports.ts'
import { has, skipUnless } from './requirements.ts'
import { ServerProcesses } from './server-process.ts'

export const needsRegistry = {
  skip: skipUnless(has('docker-registry') && has('openssl'), 'needs docker-registry and openssl'),
}

const [issuer, service, tokenLifeSeconds] = ['test-issuer', 'test-registry', 300]

/** A JWT that allows pulls from the repositories in `scopes`, each of the form `repository:NAME:ACTIONS`. */
function signToken({ cert, key }, user, scopes) {
  const now = Math.floor(Date.now() / 1000)
  const access = scopes.map((scope) => ({ type: 'repository', name: scope.split(':')[1], actions: ['pull'] }))
  const header = { typ: 'JWT', alg: 'ES256', x5c: [new X509Certificate(cert).raw.toString('base64')] }
  const claims = { iss: issuer, aud: service, sub: user, jti: randomUUID(), exp: now + tokenLifeSeconds, access }
  const signed = [header, claims].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
  return `${signed}.${sign('sha256', Buffer.from(signed), { key, dsaEncoding: 'ieee-p1363' }).toString('base64url')}`
}

/** It stays up while the registry is stopped, and does not keep this process alive. `settings` are for the registry. */
async function startTokenServer(t, home, { user, password }) {
  const certificate = makeCertificate(join(home, 'tokens'))
  const credentials = `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`
  const tokens = { issued: 0 }
  const server = createServer((request, response) => {
    response.setHeader('connection', 'close')
    // containerd tries OAuth's POST first, and falls back to GET.
    if (request.method !== 'GET') return response.writeHead(405).end()
    if (request.headers.authorization !== credentials) return response.writeHead(401).end()
    const scopes = new URL(request.url, 'http://127.0.0.1').searchParams.getAll('scope')
    const body = { token: signToken(certificate, user, scopes), expires_in: tokenLifeSeconds }
    tokens.issued++
    response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(body))
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  t?.after(() => void server.close())
  const realm = `http://127.0.0.1:${server.address().port}/token`
  return Object.assign(tokens, {
    settings: { token: { realm, service, issuer, rootcertbundle: certificate.certFile } },
  })
}

/**
 * With `auth`, a `{ user, password }`, every pull needs a token. `host` is the IP address to listen on, and `wrap` is a command
 * to run it under, which must exec it.
 */
export async function startRegistry(t, { auth, host = '127.0.0.1', wrap = [] } = {}) {
  const servers = await ServerProcesses.open(t)
  const [storage, config, log] = ['storage', 'config.yml', 'access.log'].map((name) => join(servers.home, name))
  const address = `${host}:${await quietPort()}`
  const tokens = auth && (await startTokenServer(t, servers.home, auth))
  const settings = {
    version: '0.1',
    storage: { filesystem: { rootdirectory: storage }, maintenance: { uploadpurging: { enabled: false } } },
    http: { addr: address },
    auth: tokens?.settings,
  }
  writeFileSync(config, JSON.stringify(settings))

  // The registry takes every REGISTRY_ variable as a setting, even podman's REGISTRY_AUTH_FILE.
  const names = Object.keys(process.env).filter((name) => name.startsWith('REGISTRY_'))
  const env = Object.fromEntries(names.map((name) => [name, undefined]))
  const logFile = openSync(log, 'a')
  await servers
    .start([...wrap, 'docker-registry', 'serve', config], /listening on/, { env, stdio: ['ignore', logFile, 'pipe'] })
    .finally(() => closeSync(logFile))

  /** `path` is as the client sent it, with any query. A request is logged just after its last byte is sent. */
  const requests = () =>
    [...readFileSync(log, 'utf8').matchAll(/\] "(\S+) (\S+) \S+" (\d+) (\d+) /g)].map(
      ([, method, path, status, bytes]) => ({
        method,
        path,
        status: Number(status),
        // For a HEAD, the log counts a body that is never sent.
        bodyBytes: method === 'HEAD' ? 0 : Number(bytes),
      }),
    )
  return {
    url: `http://${address}`,
    host: address,
    pushImage: (name, tag, images) => writeImages(storage, name, tag, images),
    requests,
    get tokensIssued() {
      return tokens?.issued ?? 0
    },
    stop: () => servers.stop(),
  }
}
