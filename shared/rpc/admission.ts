/**
 * Who may be on the other end of a link. Noise has proved both peer ids; a proof here ties one of them to the cluster.
 * Every proof names the prover's peer id, so it is of no use to whoever is shown it.
 */
import { createHmac, createPublicKey, type KeyObject, sign, timingSafeEqual, verify } from 'node:crypto'
import { toString } from 'uint8arrays/to-string'
import { PeercacheError } from '../base/errors.ts'
import { type Role, roles, type Token } from '../config/token.ts'

/** `member` is an agent as other agents know it, whatever its token's role. */
export type MemberRole = Role | 'member' | 'tracker'

/** The tracker's word that an agent was admitted in that epoch. An epoch ends whenever someone is shut out. */
export interface Pass {
  epoch: number
  signature: Uint8Array
}

export interface Hello {
  role: string
  proof: Uint8Array
  pass?: Pass
}

/** They may change while links are up. */
export interface Credentials {
  readonly token: Token
  readonly pass?: Pass
}

export interface Ends {
  local: string
  remote: string
}

export interface Authenticator {
  /** What to show to an other end of that kind. */
  prove(ends: Ends, to: 'tracker' | 'agent'): Hello
  /** What the other end has proved itself to be, if anything. It may throw to say why not. */
  verify(ends: Ends, hello: Hello): MemberRole | undefined
}

export interface ClusterSecrets {
  privateKey: KeyObject
  memberSecret: Uint8Array
  /** Each role's that are accepted, the newest first. */
  roleSecrets: Record<Role, Uint8Array[]>
  /** Host names, by peer id. */
  banned: ReadonlyMap<string, string>
  epoch: number
}

function hmac(secret: Uint8Array, role: string, prover: string, verifier: string): Buffer {
  return createHmac('sha256', secret).update(`peercache member proof 1\n${role}\n${prover}\n${verifier}`).digest()
}

function knows(secret: Uint8Array, { local, remote }: Ends, { role, proof }: Hello): boolean {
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

/** Every token ever issued has the members' secret. So once anyone has been shut out, a peer must also show a pass. */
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
      const { privateKey, roleSecrets, banned } = current()
      if (hello.role === 'tracker')
        return verify(null, trackerClaim(ends.remote), privateKey, hello.proof) ? 'tracker' : undefined
      const role = roles.find(
        (role) => role === hello.role && roleSecrets[role].some((secret) => knows(secret, ends, hello)),
      )
      if (role && banned.has(ends.remote))
        throw new PeercacheError('not-allowed', 'an admin has shut this agent out; "peercache ban --lift" undoes that')
      return role
    },
  }
}
