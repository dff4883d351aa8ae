import { readFile, statfs } from 'node:fs/promises'

const [overlayMagic, ecryptfsMagic] = [0x794c_7630, 0xf15f]

/** The cause that is given when the kernel refuses a cached file as a backing file, with ELOOP. */
export const stackedCache =
  'the cache is on a stacked file system, such as overlayfs; put --data on a plain one, such as a volume of the container'

async function hasSysAdmin(): Promise<boolean> {
  const mask = /^CapEff:\s*(\w+)/m.exec(await readFile('/proc/self/status', 'utf8'))?.[1] ?? '0'
  return (BigInt(`0x${mask}`) & (1n << 21n)) !== 0n
}

/** Returns what, apart from the kernel's version, rules FUSE passthrough out for a cache in `data`. */
export async function passthroughObstacle(data: string): Promise<string | undefined> {
  if (!(await hasSysAdmin())) return 'the agent lacks CAP_SYS_ADMIN'
  return [overlayMagic, ecryptfsMagic].includes((await statfs(data)).type) ? stackedCache : undefined
}
