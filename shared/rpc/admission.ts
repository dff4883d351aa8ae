/**
 * Authentication of the other end of a connection. Noise has already proved both peer ids, and a proof here shows that
 * one of them belongs to the cluster. Every proof covers the prover's peer id, so its recipient cannot reuse it.
 */
import { createHmac, createPublicKey, type KeyObject, sign, timingSafeEqual, verify } from 'node:crypto'
import { toString } from 'uint8arrays/to-string'
import { PeercacheError } from '../base/errors.ts'
import { type Role, roles, type Token } from '../config/token.ts'

/** `member` is the role that an agent has towards other agents, whatever its token's role. */
export type MemberRole = Role | 'member' | 'tracker'

/**
 * The tracker's signed statement that an agent was admitted in that epoch. A new epoch starts whenever an agent is
 * banned or an old token is revoked.
 */
export interface Pass {
  epoch: number
  signature: Uint8Array
}

export interface Hello {
  role: string
  proof: Uint8Array
  pass?: Pass
}

/** An agent's token and its latest pass. Either may change while connections are open. */
export interface Credentials {
  readonly token: Token
  readonly pass?: Pass
}

/** The peer ids of a connection's two ends. */
export interface Ends {
  local: string
  remote: string
}

export interface Authenticator {
  /** Returns the hello with which to authenticate to a tracker or to an agent. */
  prove(ends: Ends, to: 'tracker' | 'agent'): Hello
  /** Returns the role that the other end's hello proves, or `undefined` if none. It may instead throw the reason. */
  verify(ends: Ends, hello: Hello): MemberRole | undefined
}

export interface ClusterSecrets {
  privateKey: KeyObject
  memberSecret: Uint8Array
  /** The accepted secrets of each role, newest first. */
  roleSecrets: Record<Role, Uint8Array[]>
  /** Secrets that have been rotated out. */
  retiredSecrets?: Uint8Array[]
  /** The banned agents: their host names, by peer id. */
  banned: ReadonlyMap<string, string>
  epoch: number
}

function hmac(secret: Uint8Array, role: string, prover: string, verifier: string): Buffer {
  return createHmac('sha256', secret).update(`peercache member proof 1\n${role}\n${prover}\n${verifier}`).digest()
}

/** Returns whether the hello proves that its sender knows `secret`. */
export function knows(secret: Uint8Array, { local, remote }: Ends, { role, proof }: Hello): boolean {
  const expected = hmac(secret, role, remote, local)
  return proof.length === expected.length && timingSafeEqual(proof, expected)
}

function trackerClaim(peerId: string): Buffer {
  return Buffer.from(`peercache tracker proof 1\n${peerId}`)
}

function passClaim(peerId: string, epoch: number): Buffer {
  return Buffer.from(`peercache pass 1\n${epoch}\n${peerId}`)
}

export function issuePass({ privateKey, epoch }: ClusterSecrets, peerId: string): Pass {
  return { epoch, signature: epoch === 0 ? Buffer.alloc(0) : sign(null, passClaim(peerId, epoch), privateKey) }
}

const clusterKeys = new WeakMap<Token, KeyObject>()

function clusterKeyOf(token: Token): KeyObject {
  const x = toString(token.clusterKey, 'base64url')
  const key = clusterKeys.get(token) ?? createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
  clusterKeys.set(token, key)
  return key
}

/**
 * Returns the authenticator of an agent or an admin command. Every token ever issued has the members' secret, so after
 * the first ban or revocation a peer must also show a current pass.
 */
export function memberAuthenticator(credentials: Credentials): Authenticator {
  return {
    prove: ({ local, remote }, to) => {
      const { token, pass } = credentials
      if (to === 'tracker') return { role: token.role, proof: hmac(token.roleSecret, token.role, local, remote) }
      return { role: 'member', proof: hmac(token.memberSecret, 'member', local, remote), pass }
    },
    verify: (ends, hello) => {
      const { token, pass: { epoch = 0 } = {} } = credentials
      const isSigned = (claim: Buffer, signature: Uint8Array): boolean =>
        verify(null, claim, clusterKeyOf(token), signature)
      if (hello.role === 'tracker' && isSigned(trackerClaim(ends.remote), hello.proof)) return 'tracker'
      if (hello.role !== 'member' || !knows(token.memberSecret, ends, hello)) return undefined
      const { pass } = hello
      return epoch === 0 ||
        (pass && pass.epoch >= epoch && isSigned(passClaim(ends.remote, pass.epoch), pass.signature))
        ? 'member'
        : undefined
    },
  }
}

export function tokenAuthenticator(token: Token): Authenticator {
  return memberAuthenticator({ token })
}

export function trackerAuthenticator(current: () => ClusterSecrets): Authenticator {
  return {
    prove: ({ local }) => ({ role: 'tracker', proof: sign(null, trackerClaim(local), current().privateKey) }),
    verify: (ends, hello) => {
      const { privateKey, roleSecrets, retiredSecrets, banned } = current()
      if (hello.role === 'tracker')
        return verify(null, trackerClaim(ends.remote), privateKey, hello.proof) ? 'tracker' : undefined
      const role = roles.find(
        (role) => role === hello.role && roleSecrets[role].some((secret) => knows(secret, ends, hello)),
      )
      if (role && banned.has(ends.remote))
        throw new PeercacheError('not-allowed', 'an admin has banned this agent; "peercache ban --lift" undoes that')
      if (!role && retiredSecrets?.some((secret) => knows(secret, ends, hello)))
        throw new PeercacheError(
          'not-allowed',
          `it does not accept this token, which an admin has rotated out; replace the token file with the tracker's new tokens/${hello.role}.token, and under systemd restart the agent`,
        )
      return role
    },
  }
}
