import { readFile } from 'node:fs/promises'

const sigkill = 1n << 8n

/** Whether a fatal signal is pending for a thread. The kernel turns every fatal signal into a pending SIGKILL. */
export async function isDying(thread: number): Promise<boolean> {
  const status = await readFile(`/proc/${thread}/status`, 'utf8').catch(() => '')
  return [...status.matchAll(/^(?:SigPnd|ShdPnd):\s*(\w+)/gm)].some(
    ([, mask = '0']) => (BigInt(`0x${mask}`) & sigkill) !== 0n,
  )
}
