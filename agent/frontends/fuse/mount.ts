import { realpath } from 'node:fs/promises'
import { endianness } from 'node:os'
import { join, resolve, sep } from 'node:path'
import { deferred, sleep, within } from '../../../shared/async/waiting.ts'
import { causeOf, explain } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type Libc, loadLibc } from '../../../shared/io/libc.ts'
import type { AgentStatus, Diagnostics } from '../../../shared/socket/local-api.ts'
import { FuseChannel } from './channel.ts'
import { devicesAt, mountDevice, NoFuse, prepareMountPoint, resolveMountPoint, unmount } from './device.ts'
import { FileSystem, type FileSystemDeps } from './file-system.ts'
import { passthroughObstacle } from './passthrough.ts'

interface MountOptions {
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

/**
 * One mounted instance of the file system. It lasts until its last user has left, which may be long after a lazy
 * unmount.
 */
interface Attachment {
  device: string | undefined
  fileSystem: FileSystem
  otherUsers: boolean
  path: string
  close: () => Promise<void>
}

const checkEveryMs = 2000

/**
 * The FUSE mount for `--mount`. On a host without FUSE, it logs what to install, and the agent runs without it. If another
 * program unmounts it, it is mounted again.
 */
export class Mount {
  #problem: string | undefined
  #current: Attachment | undefined
  readonly #attachments = new Set<Attachment>()
  readonly #abortController = new AbortController()
  #watching: Promise<unknown> | undefined

  private constructor(
    private readonly path: string,
    private readonly options: MountOptions,
    private readonly deps: FileSystemDeps,
  ) {}

  static async start(path: string, options: MountOptions, deps: FileSystemDeps): Promise<Mount> {
    const mount = new Mount(resolve(path), options, deps)
    try {
      await mount.#attach()
      mount.#watching = mount.#keepMounted().catch(() => undefined)
    } catch (error) {
      if (!(error instanceof NoFuse)) throw explain(error, `cannot mount ${path}`)
      mount.#problem = error.message
      deps.log.error(`nothing is mounted on ${path}: ${error.message}`)
    }
    return mount
  }

  get status(): NonNullable<AgentStatus['mount']> {
    const { fileSystem, otherUsers = false } = this.#current ?? {}
    return { path: this.path, passthrough: fileSystem?.files.passthrough ?? false, otherUsers, problem: this.#problem }
  }

  get diagnostics(): Diagnostics['mount'] {
    const current = this.#current
    return current && { device: current.device, passthroughProblem: current.fileSystem.files.passthroughProblem }
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await this.#watching
    const current = this.#current
    if (current && (await this.#isInPlace(current)))
      await unmount(await requireLibc(), current.path).catch((error: unknown) =>
        this.deps.log.warn({ cause: causeOf(error) }, 'cannot unmount'),
      )
    await Promise.all([...this.#attachments].map(({ close }) => close()))
  }

  /** If the mount table cannot be read, the mount is taken to be there. */
  #isInPlace({ device, path }: Attachment): Promise<boolean> {
    return devicesAt(path).then(
      (devices) => device === undefined || devices.includes(device),
      () => true,
    )
  }

  async #keepMounted(): Promise<never> {
    const [{ log }, { path }] = [this.deps, this]
    for (;;) {
      await sleep(checkEveryMs, this.#abortController.signal)
      if (this.#current && (await this.#isInPlace(this.#current))) continue
      // A reading of the mount table may have skipped a line, or the mount may have been moved away and back.
      this.#current = undefined
      for (const earlier of this.#attachments)
        if (await this.#isInPlace(earlier)) [this.#current, this.#problem] = [earlier, undefined]
      if (this.#current) continue
      try {
        await this.#attach()
        log.warn({ path }, 'another program has unmounted the mount; mounted it again')
      } catch (error) {
        const problem = `it was unmounted, and cannot be mounted again: ${causeOf(error)}`
        if (problem !== this.#problem) log.error({ path }, problem)
        this.#problem = problem
      }
    }
  }

  async #attach(): Promise<void> {
    const [{ data, socket, mountTimeoutMs: timeoutMs }, { deps }] = [this.options, this]
    const libc = await requireLibc()
    const path = await resolveMountPoint(this.path)
    // If the agent's own files were under the mount, the agent would deadlock on its own FUSE requests.
    for (const own of [await realpath(data), resolve(socket)]) {
      if (join(own, sep).startsWith(join(path, sep))) throw new Error(`it would hide the agent's own ${own}`)
    }
    await prepareMountPoint(libc, path)
    const obstacle = await passthroughObstacle(data)
    const { fd, otherUsers } = await mountDevice(libc, path)
    const [channel, ready] = [new FuseChannel(libc, fd), deferred()]
    const fileSystem = new FileSystem(deps, channel, {
      timeoutMs,
      passthroughObstacle: obstacle,
      onReady: ready.resolve,
    })
    const unsubscribe = deps.nameValidity.invalidated.subscribe((onProgress) => fileSystem.revoke(onProgress))
    const close = async (): Promise<void> => {
      if (!this.#attachments.delete(attachment)) return
      if (this.#current === attachment) [this.#current, this.#problem] = [undefined, 'it has just been unmounted']
      unsubscribe()
      const closing = fileSystem.close()
      await channel.close()
      await closing
    }
    const attachment: Attachment = { device: undefined, fileSystem, otherUsers, path, close }
    this.#attachments.add((this.#current = attachment))
    this.#problem = undefined
    channel.start(
      (request) => fileSystem.handle(request),
      () => void close(),
    )
    attachment.device = await devicesAt(path).then(
      (devices) => devices.at(-1) ?? 'gone',
      () => undefined,
    )
    await within(ready.promise, limits.admissionMs)
    if (!otherUsers)
      deps.log.warn("only the agent's user can use the mount; for others, add user_allow_other to /etc/fuse.conf")
  }
}
