/** What Linux's /proc says of a running process. */
import { readFileSync } from 'node:fs'

export function peakMemoryBytes(pid) {
  return Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024
}
