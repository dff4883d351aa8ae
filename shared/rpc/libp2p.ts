/** libp2p, set up for a cluster. Its defaults suit a node on the public internet, and each change says why. */
import { createPrivateKey } from 'node:crypto'
import { lookup } from 'node:dns/promises'
import { isIP } from 'node:net'
import { networkInterfaces } from 'node:os'
import { noise } from '@chainsafe/libp2p-noise'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { Connection, Libp2p, PrivateKey } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { deferred } from '../async/waiting.ts'
import { limits, MiB } from '../base/limits.ts'
import type { Address, ListenAddress } from '../config/address.ts'
import { noiseCrypto } from './noise-crypto.ts'

// libp2p calls this, and Node 20 lacks it.
if (!('withResolvers' in Promise)) {
  Object.defineProperty(Promise, 'withResolvers', { value: deferred, writable: true, configurable: true })
}

/** Resolves names with the system's resolver, which reads /etc/hosts; libp2p's own would not. IPv4 comes first. */
export async function toMultiaddrs({ host, port }: Address): Promise<Multiaddr[]> {
  const found = await lookup(host, { all: true })
  return found
    .sort((one, other) => one.family - other.family)
    .map(({ address, family }) => multiaddr(`/ip${family}/${address}/tcp/${port}`))
}

/** libp2p cannot say which port it has bound on `::` unless the host has an IPv6 address that is not link-local. */
function hasIPv6(): boolean {
  return Object.values(networkInterfaces()).some((addresses) =>
    addresses?.some(({ address, family }) => family === 'IPv6' && !address.startsWith('fe80')),
  )
}

/** Returns the IP address to bind. */
export async function resolveListenHost(listen: ListenAddress): Promise<string | undefined> {
  if (listen.isAnyHost && hasIPv6()) return '::'
  const [first] = await toMultiaddrs(listen)
  return first && fromMultiaddr(first).host
}

/** A socket that takes both families shows an IPv4 address in IPv6's form, which a host without IPv6 could not dial. */
function withoutMapping(host: string): string {
  const [, high, low] = /^::ffff:([0-9a-f]{1,4}):([0-9a-f]{1,4})$/i.exec(host) ?? []
  if (high === undefined || low === undefined) return host.replace(/^::ffff:(?=\d+\.)/, '')
  return Buffer.from(high.padStart(4, '0') + low.padStart(4, '0'), 'hex').join('.')
}

export function fromMultiaddr(address: Multiaddr): Address {
  const [ip, transport] = address.getComponents().filter(({ name }) => name !== 'ip6zone')
  return { host: withoutMapping(ip?.value ?? ''), port: Number(transport?.value) }
}

/** Ends a connection at once. */
export function abortConnection(transport: Connection, reason: Error): void {
  try {
    transport.abort(reason)
  } catch {
    // yamux throws if the socket has closed before it can send its go-away frame.
  }
}

/** What precedes an Ed25519 seed in PKCS #8 (RFC 8410). */
const pkcs8Prefix = Buffer.from('302e020100300506032b657004220420', 'hex')

/** Returns the key that libp2p's `generateKeyPairFromSeed` does, which would add 80 ms to a start by working in JavaScript. */
function keyFromSeed(seed: Uint8Array): PrivateKey {
  const key = createPrivateKey({ key: Buffer.concat([pkcs8Prefix, seed]), format: 'der', type: 'pkcs8' })
  return privateKeyFromRaw(Buffer.concat([seed, Buffer.from(key.export({ format: 'jwk' }).x ?? '', 'base64url')]))
}

/** libp2p would make `::` refuse IPv4. It passes these options on to Node, although its types lack this one. */
const listenOpts = { ipv6Only: false, noDelay: true }

/** Creates a libp2p node without starting it, so that the caller can register its protocol before any connection. */
export async function createNode(identitySeed: Uint8Array, listen?: Address): Promise<Libp2p> {
  const node = await createLibp2p({
    start: false,
    privateKey: keyFromSeed(identitySeed),
    addresses: { listen: listen ? [`/ip${isIP(listen.host)}/${listen.host}/tcp/${listen.port}`] : [] },
    transports: [tcp({ backlog: limits.maxPendingHandshakes, listenOpts })],
    connectionEncrypters: [noise({ crypto: noiseCrypto })],
    streamMuxers: [
      yamux({
        // A connection carries one long-lived stream.
        maxInboundStreams: 2,
        // `Channel` has heartbeats, and a tracker would spend more on these pings than on those.
        enableKeepAlive: false,
        // The window stays below the read buffer, past which a stream is reset.
        streamOptions: { maxStreamWindowSize: 4 * MiB, maxReadBufferLength: 8 * MiB },
      }),
    ],
    // The monitor closes a connection after one slow ping, which is normal on a busy one. `Channel` has heartbeats.
    connectionMonitor: { enabled: false },
    connectionManager: {
      // The defaults (300 connections, 10 pending, and 5 a second from one address) would turn a build farm away when
      // its tracker restarts.
      maxConnections: limits.maxConnections,
      maxIncomingPendingConnections: limits.maxPendingHandshakes,
      inboundConnectionThreshold: limits.maxConnections,
      // A full queue throws, and dials to dead hosts must not hold up the rest.
      maxParallelDials: limits.maxPendingHandshakes,
      maxDialQueueLength: limits.maxConnections,
      inboundUpgradeTimeout: limits.admissionMs,
      addressDialTimeout: limits.admissionMs,
    },
  })
  // The peer store would keep, in memory, everyone who ever connected. Nothing here reads it.
  node.addEventListener('peer:disconnect', ({ detail }) => void node.peerStore.delete(detail).catch(() => undefined))
  return node
}
