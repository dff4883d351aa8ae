import { existsSync } from 'node:fs'
import { link, rm } from 'node:fs/promises'
import { delimiter, join } from 'node:path'
import { ask, type Options, resultOf } from '../../client/base/ask.ts'
import { status } from '../../client/inspect.ts'
import { causeOf, systemCode, toFailure } from '../../shared/base/errors.ts'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import { readMountTable } from '../../shared/io/mount-table.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import {
  acceptedFindings,
  clockFinding,
  contactFindings,
  diskFinding,
  failedFinding,
  type Finding,
  fuseFinding,
  hardLinkFinding,
  ok,
  originFindings,
  portFindings,
} from './findings.ts'

export interface DoctorOptions extends Options {
  timeoutMs: number
  tracker: Address[] | undefined
  tokenFile: string | undefined
}

/**
 * Tests whether cached files can be hard-linked into `directory`. It links the agent's `format` file, which has the
 * same owner as the blobs and is on the same file system.
 */
async function tryLinking(blobs: string, directory: string): Promise<Finding> {
  const path = join(directory, `.peercache-doctor-${process.pid}`)
  try {
    await link(join(blobs, '../format'), path)
    await rm(path)
    return hardLinkFinding(directory, undefined, '')
  } catch (error) {
    return hardLinkFinding(directory, systemCode(error) ?? '', causeOf(error))
  }
}

/** Checks the token and the tracker directly, from the agent's settings, when the agent cannot be reached. */
async function withoutAgent({ tracker, tokenFile, timeoutMs }: DoctorOptions): Promise<Finding[]> {
  if (!tracker || tokenFile === undefined) return []
  let role: string
  try {
    role = (await readToken(tokenFile)).role
  } catch (error) {
    const finding = failedFinding('token', toFailure(error))
    return [
      { ...finding, mend: finding.mend ?? "copy one of the files in tokens/ of the tracker's data directory there" },
    ]
  }
  const [{ withTracker }, name] = [await import('../base/tracker-connection.ts'), tracker.map(formatAddress).join(',')]
  return withTracker({ tracker, tokenFile, timeoutMs }, undefined, async (connection) => {
    const sentMs = Date.now()
    const { timeMs, tokenEndMs } = await connection.call('probe', {})
    return [
      ...acceptedFindings(name, role, tokenEndMs),
      clockFinding((sentMs + Date.now()) / 2 - timeMs),
      ...originFindings(await connection.call('probe', { countOrigin: true })),
    ]
  }).catch((error: unknown) => contactFindings(name, toFailure(error)))
}

/** Returns why this process cannot use the mount of that device, if it is known not to. */
async function obstacleTo(device: string | undefined): Promise<'absent' | 'covered' | undefined> {
  const mounts = await readMountTable().catch(() => undefined)
  if (device === undefined || !mounts) return undefined
  const own = mounts.filter((mount) => mount.device === device)
  if (own.length === 0) return 'absent'
  return own.some((mount) => mounts.findLast(({ path }) => path === mount.path) === mount) ? undefined : 'covered'
}

/** Runs all the checks. `directory` is where checkouts would be made. */
export async function diagnose(directory: string, options: DoctorOptions): Promise<Finding[]> {
  let examined
  try {
    examined = { ...(await resultOf(ask('examine', {}, options))), agent: await status(options) }
  } catch (error) {
    return [failedFinding('agent', toFailure(error)), ...(await withoutAgent(options))]
  }
  const { agent, tracker, disk, mount } = examined
  const helper = (process.env.PATH ?? '').split(delimiter).some((folder) => existsSync(join(folder, 'fusermount3')))
  return [
    ok('agent', `running as ${agent.id}`),
    ...('failure' in tracker
      ? contactFindings(agent.tracker, tracker.failure)
      : [
          ...acceptedFindings(agent.tracker, agent.role, tracker.tokenEndMs),
          clockFinding(tracker.aheadMs),
          ...portFindings(agent, tracker),
          ...originFindings(tracker),
        ]),
    diskFinding(agent, disk),
    await tryLinking(disk.path, directory),
    fuseFinding(agent, mount, { device: existsSync('/dev/fuse'), helper, obstacle: await obstacleTo(mount?.device) }),
  ]
}
