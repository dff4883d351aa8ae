/** What Linux's /proc says of a running process. */
import { readdirSync, readFileSync } from 'node:fs'

function statusBytes(pid, field) {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024
}

export const peakMemoryBytes = (pid) => statusBytes(pid, 'VmHWM')

export const memoryBytes = (pid) => statusBytes(pid, 'VmRSS')

export function cpuSeconds(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
  return (Number(user) + Number(system)) / 100
}

export const mainThreadCpuSeconds = (pid) => cpuSeconds(`${pid}/task/${pid}`)

export const descriptors = (pid) => readdirSync(`/proc/${pid}/fd`).length
