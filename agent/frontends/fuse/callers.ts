import { readFile } from 'node:fs/promises'

const sigkill = 1n << 8n

/** Whether a thread waits only to die. The kernel turns every signal that is fatal to it into a pending SIGKILL. */
export async function isDying(thread: number): Promise<boolean> {
  const status = await readFile(`/proc/${thread}/status`, 'utf8').catch(() => '')
  return [...status.matchAll(/^(?:SigPnd|ShdPnd):\s*(\w+)/gm)].some(
    ([, mask = '0']) => (BigInt(`0x${mask}`) & sigkill) !== 0n,
  )
}

/** Whether this process may hand files to the kernel. */
export async function hasSysAdmin(): Promise<boolean> {
  const mask = /^CapEff:\s*(\w+)/m.exec(await readFile('/proc/self/status', 'utf8'))?.[1] ?? '0'
  return (BigInt(`0x${mask}`) & (1n << 21n)) !== 0n
}
