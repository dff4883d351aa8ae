/**
 * Who may be on the other end of a link. Noise has proved both peer ids; a proof here ties one of them to the cluster.
 * Every proof names the prover's peer id, so it is of no use to whoever is shown it.
 */
import { createHmac, createPublicKey, type KeyObject, sign, timingSafeEqual, verify } from 'node:crypto'
import { toString } from 'uint8arrays/to-string'
import { type Role, roles, type Token } from '../token.ts'

/** `member` is an agent as other agents know it, whatever its token's role. */
export type Standing = Role | 'member' | 'tracker'

export interface Hello {
  role: string
  proof: Uint8Array
}

export interface Ends {
  local: string
  remote: string
}

export interface Credentials {
  /** What to show to an other end of that kind. */
  prove(ends: Ends, to: 'tracker' | 'agent'): Hello
  /** What the other end has proved itself to be, if anything. */
  judge(ends: Ends, hello: Hello): Standing | undefined
}

export interface ClusterSecrets {
  privateKey: KeyObject
  memberSecret: Uint8Array
  roleSecrets: Record<Role, Uint8Array>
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

export function tokenCredentials(token: Token): Credentials {
  const x = toString(token.clusterKey, 'base64url')
  const clusterKey = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
  return {
    prove: ({ local, remote }, to) => {
      const [role, secret] = to === 'tracker' ? [token.role, token.roleSecret] : ['member', token.memberSecret]
      return { role, proof: hmac(secret, role, local, remote) }
    },
    judge: (ends, hello) => {
      if (hello.role === 'tracker' && verify(null, trackerClaim(ends.remote), clusterKey, hello.proof)) return 'tracker'
      return hello.role === 'member' && knows(token.memberSecret, ends, hello) ? 'member' : undefined
    },
  }
}

export function trackerCredentials({ privateKey, roleSecrets }: ClusterSecrets): Credentials {
  return {
    prove: ({ local }) => ({ role: 'tracker', proof: sign(null, trackerClaim(local), privateKey) }),
    judge: (ends, hello) => roles.find((role) => role === hello.role && knows(roleSecrets[role], ends, hello)),
  }
}
