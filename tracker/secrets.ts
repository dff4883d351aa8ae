import { createPrivateKey, createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto'
import { mkdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { writeDurably } from '../shared/disk/files.ts'
import { ignoreAbsent, PeercacheError } from '../shared/errors.ts'
import type { ClusterSecrets } from '../shared/net/admission.ts'
import { formatToken, type Role, roles } from '../shared/token.ts'

/** cluster.json: the key as PKCS #8, and each secret, in base64url. */
type Saved = Record<'privateKey' | 'member' | Role, string>

function newCluster(): Saved {
  const secret = (): string => randomBytes(32).toString('base64url')
  const privateKey = generateKeyPairSync('ed25519').privateKey.export({ format: 'der', type: 'pkcs8' })
  return {
    privateKey: privateKey.toString('base64url'),
    member: secret(),
    read: secret(),
    write: secret(),
    admin: secret(),
  }
}

function parseCluster(text: string, path: string): ClusterSecrets {
  try {
    const saved = JSON.parse(text) as Saved
    const secret = (name: keyof Saved): Buffer => {
      const bytes = Buffer.from(saved[name], 'base64url')
      if (bytes.length !== 32) throw new RangeError(name)
      return bytes
    }
    return {
      privateKey: createPrivateKey({ key: Buffer.from(saved.privateKey, 'base64url'), format: 'der', type: 'pkcs8' }),
      memberSecret: secret('member'),
      roleSecrets: { read: secret('read'), write: secret('write'), admin: secret('admin') },
    }
  } catch {
    // The parser's own message would quote the secrets.
    throw new PeercacheError('failed', `${path} is damaged; restore it from a backup, or remove it to issue new tokens`)
  }
}

/** The cluster's key and secrets, made on the first start. A token file that is missing or wrong is written again. */
export async function loadClusterSecrets(data: string): Promise<ClusterSecrets> {
  const path = join(data, 'cluster.json')
  let text = await readFile(path, 'utf8').catch(ignoreAbsent)
  if (text === undefined) await writeDurably(path, (text = `${JSON.stringify(newCluster())}\n`), 0o600)
  const secrets = parseCluster(text, path)
  const clusterKey = Buffer.from(createPublicKey(secrets.privateKey).export({ format: 'jwk' }).x ?? '', 'base64url')
  await mkdir(join(data, 'tokens'), { recursive: true, mode: 0o700 })
  for (const role of roles) {
    const file = join(data, 'tokens', `${role}.token`)
    const token = { role, clusterKey, memberSecret: secrets.memberSecret, roleSecret: secrets.roleSecrets[role] }
    const line = `${formatToken(token)}\n`
    if ((await readFile(file, 'utf8').catch(ignoreAbsent)) !== line) await writeDurably(file, line, 0o600)
  }
  return secrets
}
