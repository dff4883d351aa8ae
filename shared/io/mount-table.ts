import { readFile } from 'node:fs/promises'

export interface MountEntry {
  /** The file system's device number, as `major:minor`. */
  device: string
  path: string
  type: string
}

const unescape = (field = ''): string =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)))

/** Returns the mounts that this process sees. One that covers another comes after it. */
export async function readMountTable(): Promise<MountEntry[]> {
  const lines = (await readFile('/proc/self/mountinfo', 'utf8')).split('\n').filter(Boolean)
  return lines.map((line) => {
    const fields = line.split(' ')
    return { device: fields[2] ?? '', path: unescape(fields[4]), type: unescape(fields[fields.indexOf('-') + 1]) }
  })
}
