import { readFileSync } from 'node:fs'

/** Where this process stands with a terminal, by Linux's word. Elsewhere it is taken to be in the background. */
export function terminalState(): 'none' | 'foreground' | 'background' {
  try {
    const [, , group, , terminal, foreground] = readFileSync('/proc/self/stat', 'utf8').replace(/.*\) /s, '').split(' ')
    return terminal === '0' ? 'none' : group === foreground ? 'foreground' : 'background'
  } catch {
    return 'background'
  }
}
