/** Debian's Swift on loopback, as an S3 server that checks signatures. Its scratch directory needs extended attributes. */
import assert from 'node:assert/strict'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { quietPort } from './ports.ts'
import { has, skipUnless } from './requirements.ts'
import { ServerProcesses } from './server-process.ts'

export const needsSwift = {
  skip: skipUnless(
    existsSync('/usr/lib/python3/dist-packages/swift') && has('memcached'),
    'needs python3-swift and memcached',
  ),
}

const script = fileURLToPath(new URL('swift-servers.py', import.meta.url))
const [account, user, secretKey, region] = ['test', 'tester', 'swift-secret', 'us-east-1']
const accessKey = `${account}:${user}`

const swiftConfig = `
[swift-hash]
swift_hash_path_suffix = test
[storage-policy:0]
name = standard
default = yes`

const defaults = (home) => `
[DEFAULT]
swift_dir = ${home}
devices = ${home}/devices
mount_check = false
disable_fallocate = true
log_level = ERROR`

const storageConfig = (home, kind) => `${defaults(home)}
[pipeline:main]
pipeline = server
[app:server]
use = egg:swift#${kind}`

const proxyConfig = (home, memcachedPort) => `${defaults(home)}
[pipeline:main]
pipeline = catch_errors gatekeeper cache listing_formats s3api tempauth copy slo dlo versioned_writes symlink proxy-server
[app:proxy-server]
use = egg:swift#proxy
account_autocreate = true
conn_timeout = 60
node_timeout = 60
[filter:cache]
use = egg:swift#memcache
memcache_servers = 127.0.0.1:${memcachedPort}
connect_timeout = 60
io_timeout = 60
[filter:s3api]
use = egg:swift#s3api
location = ${region}
[filter:tempauth]
use = egg:swift#tempauth
user_${account}_${user} = ${secretKey} .admin
[filter:versioned_writes]
use = egg:swift#versioned_writes
allow_object_versioning = true
${['catch_errors', 'gatekeeper', 'listing_formats', 'copy', 'slo', 'dlo', 'symlink']
  .map((name) => `[filter:${name}]\nuse = egg:swift#${name}`)
  .join('\n')}`

async function send(url, options) {
  const response = await fetch(url, options)
  const text = await response.text()
  assert.ok(response.ok, `Swift answered ${response.status} for ${url}: ${text}`)
  return response
}

/** Buckets are addressed by path: `ENDPOINT/BUCKET/KEY`. */
export async function startSwift(t) {
  const servers = await ServerProcesses.open(t)
  const { home } = servers
  const [memcachedPort, ...ports] = await Promise.all(Array.from({ length: 5 }, quietPort))
  mkdirSync(join(home, 'devices/disk'), { recursive: true })
  writeFileSync(join(home, 'swift.conf'), swiftConfig)
  writeFileSync(join(home, 'proxy.conf'), proxyConfig(home, memcachedPort))
  for (const kind of ['account', 'container', 'object'])
    writeFileSync(join(home, `${kind}.conf`), storageConfig(home, kind))
  // memcached changes to the user it is given, which would cancel its signal at this process's death if that were another.
  const memcached = `memcached -vv -t 1 -U 0 -l 127.0.0.1 -p ${memcachedPort} -u ${userInfo().username}`
  await Promise.all([
    servers.start(memcached.split(' '), /server listening/),
    servers.start(['/usr/bin/python3', script, home, ...ports.map(String)], /Swift is listening/),
  ])
  const endpoint = `http://127.0.0.1:${ports[0]}`

  /** Makes the bucket if it is missing. Swift's own API takes a token, so nothing has to be signed. */
  async function put(bucket, key, bytes) {
    const login = await send(`${endpoint}/auth/v1.0`, {
      headers: { 'x-auth-user': accessKey, 'x-auth-key': secretKey },
    })
    const options = { method: 'PUT', headers: { 'x-auth-token': login.headers.get('x-auth-token') } }
    const bucketUrl = `${endpoint}/v1/AUTH_${account}/${bucket}`
    await send(bucketUrl, options)
    await send(`${bucketUrl}/${key.split('/').map(encodeURIComponent).join('/')}`, { ...options, body: bytes })
  }
  return { endpoint, accessKey, secretKey, put }
}
