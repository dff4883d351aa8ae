import { createHmac, randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { ignoreAbsent } from '../base/errors.ts'
import type { Disk } from './disk.ts'
import { writeDurably } from './files.ts'

/**
 * Returns the seed of a daemon's peer id, which is the same at each start. The host name is mixed in, so that machines
 * cloned from one image, data directory included, do not replace one another at the tracker.
 */
export async function loadIdentitySeed(disk: Disk, data: string, hostname: string): Promise<Buffer> {
  const path = join(data, 'identity')
  let secret = await disk.readFile(path, 'utf8').catch(ignoreAbsent)
  if (!secret) await writeDurably(disk, path, (secret = `${randomBytes(32).toString('hex')}\n`), 0o600)
  return createHmac('sha256', secret).update(hostname).digest()
}
