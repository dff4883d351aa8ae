import { readFile } from 'node:fs/promises'

const sigkill = 1n << 8n

/** Whether a fatal signal is pending for a thread. The kernel turns every fatal signal into a pending SIGKILL. */
export async function isDying(thread: number): Promise<boolean> {
  const status = await readFile(`/proc/${thread}/status`, 'utf8').catch(() => '')
  return [...status.matchAll(/^(?:SigPnd|ShdPnd):\s*(\w+)/gm)].some(
    ([, mask = '0']) => (BigInt(`0x${mask}`) & sigkill) !== 0n,
  )
}

/** Whether this process has CAP_SYS_ADMIN, which FUSE passthrough requires. */
export async function hasSysAdmin(): Promise<boolean> {
  const mask = /^CapEff:\s*(\w+)/m.exec(await readFile('/proc/self/status', 'utf8'))?.[1] ?? '0'
  return (BigInt(`0x${mask}`) & (1n << 21n)) !== 0n
}
