/**
 * Noise's cryptographic primitives, implemented with `node:crypto`. The library's own passes every key through
 * OpenSSL's DER decoder, which is a fifth of the cost of a connection. That matters because every agent opens several
 * connections at the start of a herd.
 */
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  type JsonWebKey,
  type KeyObject,
} from 'node:crypto'
import { type ICryptoInterface, pureJsCrypto } from '@chainsafe/libp2p-noise'

const cipher = 'chacha20-poly1305'
const tagBytes = 16

const privateKeys = new WeakMap<object, KeyObject>()

export const noiseCrypto: ICryptoInterface = {
  ...pureJsCrypto,

  hashSHA256: (data) => createHash('sha256').update(data.subarray()).digest(),

  generateX25519KeyPair() {
    const jwk = { format: 'jwk' } as const
    // Node's types do not know that the generator can give JWK.
    const key = generateKeyPairSync('x25519', { publicKeyEncoding: jwk, privateKeyEncoding: jwk } as never)
      .privateKey as unknown as JsonWebKey
    const pair = { publicKey: Buffer.from(key.x ?? '', 'base64url'), privateKey: Buffer.from(key.d ?? '', 'base64url') }
    privateKeys.set(pair.privateKey, createPrivateKey({ key, format: 'jwk' }))
    return pair
  },

  generateX25519SharedKey(ours, theirs) {
    const privateKey = privateKeys.get(ours)
    if (!privateKey) return pureJsCrypto.generateX25519SharedKey(ours, theirs)
    const x = Buffer.from(theirs.subarray()).toString('base64url')
    return diffieHellman({
      privateKey,
      publicKey: createPublicKey({ key: { kty: 'OKP', crv: 'X25519', x }, format: 'jwk' }),
    })
  },

  chaCha20Poly1305Encrypt(plaintext, nonce, associated, key) {
    const sealing = createCipheriv(cipher, key, nonce, { authTagLength: tagBytes })
    sealing.setAAD(associated, { plaintextLength: plaintext.byteLength })
    return Buffer.concat([sealing.update(plaintext.subarray()), sealing.final(), sealing.getAuthTag()])
  },

  chaCha20Poly1305Decrypt(ciphertext, nonce, associated, key) {
    const sealed = ciphertext.subarray()
    const opening = createDecipheriv(cipher, key, nonce, { authTagLength: tagBytes })
    opening.setAAD(associated, { plaintextLength: sealed.length - tagBytes })
    opening.setAuthTag(sealed.subarray(-tagBytes))
    const plaintext = opening.update(sealed.subarray(0, -tagBytes))
    opening.final()
    return plaintext
  },
}
