import { dirname, join } from 'node:path'
import { explain, ignoreAbsent, PeercacheError } from '../base/errors.ts'
import type { Disk } from './disk.ts'
import { syncDirectory, writeDurably } from './files.ts'

/** The current format of each data directory. An older one is migrated by the affected component, when that opens. */
const formatVersions = { agent: 1, tracker: 3 }

/**
 * The names that the daemons write and delete under. If a directory has one of them but no `format` file, it belongs to
 * something else and is refused.
 */
const ownNames = ['index', 'index-copy', 'blobs', 'partial', 'drafts', 'volumes', 'tokens', 'identity', 'cluster.json']

/** The form of the names in each of an agent's directories. */
const agentContents: Partial<Record<string, RegExp>> = {
  blobs: /^([0-9a-f]{2}|packs)$/,
  partial: /^[0-9a-f]{64}$/,
  drafts: /^[0-9a-f-]{36}$/,
  index: /^(CURRENT|LOCK|LOG(\.old)?|MANIFEST-\d+|\d+\.(log|ldb|dbtmp))$/,
}

/**
 * Whether a directory is an agent's although it has no `format` file, which a clean-up job may have deleted. It must have a
 * cache, and nothing that the agent would delete may be anyone else's.
 */
async function isAgentDirectory(disk: Disk, path: string, names: string[]): Promise<boolean> {
  for (const name of names.filter((one) => ownNames.includes(one) && one !== 'identity')) {
    const [form, inside] = [agentContents[name], await disk.readdir(join(path, name)).catch(() => undefined)]
    if (!form || !inside?.every((entry) => form.test(entry))) return false
  }
  return names.includes('blobs')
}

export const dataDirectoryMode = 0o750

/** Makes `path` a data directory of this kind, or checks that it is one which this release can read. */
export async function claimDataDirectory(disk: Disk, path: string, kind: 'tracker' | 'agent'): Promise<void> {
  const refusal = (cause: string): PeercacheError => new PeercacheError('failed', `${path} ${cause}`)
  const [marker, formatVersion] = [join(path, 'format'), formatVersions[kind]]
  try {
    // A recursive call reports most failures as ENOENT, so a plain one finds the cause.
    await disk
      .mkdir(path, { recursive: true, mode: dataDirectoryMode })
      .catch(() => disk.mkdir(path, { mode: dataDirectoryMode }))
    const text = await disk.readFile(marker, 'utf8').catch(ignoreAbsent)
    if (text === undefined || (text === '' && kind === 'agent')) {
      const names = await disk.readdir(path)
      const isOwn = kind === 'agent' && (await isAgentDirectory(disk, path, names))
      const foreign = isOwn ? undefined : names.find((name) => ownNames.includes(name))
      if (foreign) throw refusal(`has "${foreign}" in it but no "format" file; give --data an empty directory`)
      await writeDurably(disk, marker, `peercache ${kind} ${formatVersion}\n`)
      await syncDirectory(disk, dirname(path))
      return
    }
    const [, owner, version] = /^peercache (agent|tracker) (\d+)\s*$/.exec(text) ?? []
    if (owner === undefined)
      throw refusal(
        `has a "format" file that is damaged, or not peercache's; write "peercache ${kind} ${formatVersion}" in it, or give --data an empty directory`,
      )
    if (owner !== kind) throw refusal(`is a peercache ${owner}'s data directory; give the ${kind} its own --data`)
    if (Number(version) > formatVersion) {
      throw refusal(`has format ${Number(version)}, and this release reads up to ${formatVersion}; upgrade peercache`)
    }
    if (Number(version) < formatVersion) await writeDurably(disk, marker, `peercache ${kind} ${formatVersion}\n`)
  } catch (error) {
    throw explain(error, `cannot use ${path} as the data directory`)
  }
}
