import { readFileSync } from 'node:fs'

/**
 * Returns whether this process has a controlling terminal, and if so whether it is in the foreground. It reads Linux's
 * /proc, and on other systems returns `background`.
 */
export function terminalState(): 'none' | 'foreground' | 'background' {
  try {
    const [, , group, , terminal, foreground] = readFileSync('/proc/self/stat', 'utf8').replace(/.*\) /s, '').split(' ')
    return terminal === '0' ? 'none' : group === foreground ? 'foreground' : 'background'
  } catch {
    return 'background'
  }
}
