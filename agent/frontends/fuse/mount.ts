import { realpath } from 'node:fs/promises'
import { endianness } from 'node:os'
import { join, resolve, sep } from 'node:path'
import { deferred, within } from '../../../shared/async/waiting.ts'
import { causeOf, explain } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type Libc, loadLibc } from '../../../shared/io/libc.ts'
import type { AgentStatus } from '../../../shared/socket/local-api.ts'
import { hasSysAdmin } from './callers.ts'
import { FuseChannel } from './channel.ts'
import { mountDevice, NoFuse, prepareMountPoint, resolveMountPoint, unmount } from './device.ts'
import { FileSystem, type FileSystemDeps } from './file-system.ts'

export interface MountOptions {
  data: string
  socket: string
  mountTimeoutMs: number
}

async function requireLibc(): Promise<Libc> {
  if (process.platform !== 'linux' || endianness() !== 'LE') throw new NoFuse('the mount needs little-endian Linux')
  return loadLibc().catch((error: unknown) => {
    throw new NoFuse(
      `the package koffi does not load (${causeOf(error).split('\n')[0] ?? ''}); install peercache with its optional dependencies`,
    )
  })
}

/** The FUSE mount for `--mount`. On a host without FUSE, it logs what to install, and the agent runs without it. */
export class Mount {
  #problem: string | undefined
  #mounted:
    { fileSystem: FileSystem; otherUsers: boolean; close: (isStillMounted: boolean) => Promise<void> } | undefined

  private constructor(private readonly path: string) {}

  static async start(path: string, options: MountOptions, deps: FileSystemDeps): Promise<Mount> {
    const mount = new Mount(resolve(path))
    try {
      await mount.#attach(options, deps)
    } catch (error) {
      if (!(error instanceof NoFuse)) throw explain(error, `cannot mount ${path}`)
      mount.#problem = error.message
      deps.log.error(`nothing is mounted on ${path}: ${error.message}`)
    }
    return mount
  }

  get status(): NonNullable<AgentStatus['mount']> {
    const { fileSystem, otherUsers = false } = this.#mounted ?? {}
    return { path: this.path, passthrough: fileSystem?.files.passthrough ?? false, otherUsers, problem: this.#problem }
  }

  async close(): Promise<void> {
    await this.#mounted?.close(true)
  }

  async #attach({ data, socket, mountTimeoutMs: timeoutMs }: MountOptions, deps: FileSystemDeps): Promise<void> {
    const { log, nameValidity } = deps
    const libc = await requireLibc()
    const path = await resolveMountPoint(this.path)
    // If the agent's own files were under the mount, the agent would deadlock on its own FUSE requests.
    for (const own of [await realpath(data), resolve(socket)]) {
      if (join(own, sep).startsWith(join(path, sep))) throw new Error(`it would hide the agent's own ${own}`)
    }
    await prepareMountPoint(libc, path)
    const mayPassThrough = await hasSysAdmin()
    const { fd, otherUsers } = await mountDevice(libc, path)
    const [channel, ready] = [new FuseChannel(libc, fd), deferred()]
    const fileSystem = new FileSystem(deps, channel, { timeoutMs, mayPassThrough, onReady: ready.resolve })
    const close = async (isStillMounted: boolean): Promise<void> => {
      this.#mounted = undefined
      if (isStillMounted)
        await unmount(libc, path).catch((error: unknown) => log.warn({ cause: causeOf(error) }, 'cannot unmount'))
      const closing = fileSystem.close()
      await channel.close()
      await closing
    }
    this.#mounted = { fileSystem, otherUsers, close }
    channel.start(
      (request) => fileSystem.handle(request),
      () => {
        if (!this.#mounted) return
        this.#problem = 'it has been unmounted; restart the agent'
        log.warn({ path }, 'the mount was unmounted by another process')
        void close(false)
      },
    )
    nameValidity.invalidated.subscribe((onProgress) => fileSystem.revoke(onProgress))
    await within(ready.promise, limits.admissionMs)
    if (!otherUsers)
      log.warn("only the agent's user can use the mount; for others, add user_allow_other to /etc/fuse.conf")
  }
}
