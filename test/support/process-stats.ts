/** What Linux's /proc says of a running process. */
import { readdirSync, readFileSync } from 'node:fs'

function statusBytes(pid, field) {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024
}

export const peakMemoryBytes = (pid) => statusBytes(pid, 'VmHWM')

export const memoryBytes = (pid) => statusBytes(pid, 'VmRSS')

export const descriptors = (pid) => readdirSync(`/proc/${pid}/fd`).length
