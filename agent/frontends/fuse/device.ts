/** Mounts and unmounts a FUSE file system. It uses mount(2), or fusermount3 if that is not permitted. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, constants, openSync } from 'node:fs'
import { mkdir, readlink, realpath, statfs } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { deadline } from '../../../shared/async/waiting.ts'
import { causeOf, systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Libc } from '../../../shared/io/libc.ts'
import { readMountTable } from '../../../shared/io/mount-table.ts'

/** This host cannot mount FUSE on any directory. The message says what is missing. */
export class NoFuse extends Error {}

interface Device {
  /** The FUSE descriptor, in non-blocking mode. */
  fd: number
  otherUsers: boolean
}

const name = 'peercache'
const [MS_RDONLY, MS_NOSUID, MS_NODEV, MNT_DETACH] = [1, 2, 4, 2]

/** Runs fusermount3. Returns its error text if it failed, or else `undefined`. */
async function fusermount(args: string[], socket?: number): Promise<string | undefined> {
  const child = spawn('fusermount3', args, {
    stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
    env: { ...process.env, _FUSE_COMMFD: '3' },
    signal: deadline(limits.admissionMs),
  })
  let errorText = ''
  child.stderr?.on('data', (text: Buffer) => (errorText += text.toString()))
  const [code] = (await once(child, 'close').catch((error: unknown) => {
    if (systemCode(error) === 'ABORT_ERR') throw new Error('fusermount3 does not finish')
    const cause =
      systemCode(error) === 'ENOENT' ? 'there is no fusermount3' : `cannot run fusermount3: ${causeOf(error)}`
    throw new NoFuse(`${cause}; install the fuse3 package, or give the agent CAP_SYS_ADMIN`)
  })) as [number | null]
  return code === 0 ? undefined : errorText.trim() || 'fusermount3 failed'
}

export async function unmount(libc: Libc, path: string): Promise<void> {
  try {
    libc.unmount(path, MNT_DETACH)
  } catch (error) {
    const errorText = systemCode(error) === 'EPERM' ? await fusermount(['-u', '-z', '--', path]) : causeOf(error)
    if (errorText) throw new Error(errorText, { cause: error })
  }
}

/** Like `realpath`, but does not stat the directory itself, which may be a dead mount. It creates missing parents. */
export async function resolveMountPoint(given: string): Promise<string> {
  let path = resolve(given)
  for (let links = 0; links < 40; links++) {
    await mkdir(dirname(path), { recursive: true })
    path = join(await realpath(dirname(path)), basename(path))
    const target = await readlink(path).catch(() => undefined)
    if (target === undefined) break
    path = resolve(dirname(path), target)
  }
  return path
}

async function isOurs(path: string): Promise<boolean> {
  return (await readMountTable()).findLast((mount) => mount.path === path)?.type === `fuse.${name}`
}

/** Returns the device numbers of the agents' mounts on the path, with the latest last. */
export async function devicesAt(path: string): Promise<string[]> {
  return (await readMountTable())
    .filter((mount) => mount.path === path && mount.type === `fuse.${name}`)
    .map(({ device }) => device)
}

/** Unmounts any dead mounts that killed agents left on the path, and creates the directory if needed. */
export async function prepareMountPoint(libc: Libc, path: string): Promise<void> {
  while (await isOurs(path)) {
    if (
      await statfs(path).then(
        () => true,
        (error: unknown) => !['ENOTCONN', 'ECONNABORTED'].includes(systemCode(error) ?? ''),
      )
    )
      throw new Error('another agent has mounted it')
    await unmount(libc, path)
  }
  await mkdir(path, { recursive: true })
}

function openDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR | constants.O_NONBLOCK)
  } catch (error) {
    const remedy =
      systemCode(error) === 'EACCES'
        ? "install the fuse3 package, or let the agent's user read and write it"
        : 'install the fuse3 package and run "modprobe fuse"; a container needs --device /dev/fuse'
    throw new NoFuse(`cannot open /dev/fuse: ${causeOf(error)}; ${remedy}`)
  }
}

async function mountWithHelper(libc: Libc, path: string, otherUsers: boolean): Promise<Device> {
  const options = `ro,nosuid,nodev,default_permissions,fsname=${name},subtype=${name}${otherUsers ? ',allow_other' : ''}`
  const [ours, theirs] = libc.socketPair()
  try {
    const errorText = await fusermount(['-o', options, '--', path], theirs)
    if (otherUsers && errorText?.includes('user_allow_other')) return await mountWithHelper(libc, path, false)
    if (errorText?.includes('not permitted'))
      throw new NoFuse(`${errorText}; fusermount3 must be able to run setuid, or the agent needs CAP_SYS_ADMIN`)
    if (errorText?.includes('could not determine username'))
      throw new NoFuse(
        `fusermount3 refuses the uid ${process.getuid?.() ?? 0}, which has no user name; add it to /etc/passwd, or give the agent CAP_SYS_ADMIN`,
      )
    if (errorText) throw new Error(errorText)
    const fd = libc.receiveDescriptor(ours)
    libc.setStatusFlags(fd, constants.O_NONBLOCK)
    return { fd, otherUsers }
  } finally {
    closeSync(ours)
    closeSync(theirs)
  }
}

export async function mountDevice(libc: Libc, path: string): Promise<Device> {
  const fd = openDevice()
  const owner = `user_id=${process.getuid?.() ?? 0},group_id=${process.getgid?.() ?? 0}`
  try {
    libc.mount(
      name,
      path,
      `fuse.${name}`,
      MS_RDONLY | MS_NOSUID | MS_NODEV,
      `fd=${fd},rootmode=40000,${owner},default_permissions,allow_other`,
    )
    return { fd, otherUsers: true }
  } catch (error) {
    closeSync(fd)
    if (systemCode(error) !== 'EPERM') throw error
    return mountWithHelper(libc, path, true)
  }
}
