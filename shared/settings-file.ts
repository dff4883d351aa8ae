import { createReadStream } from 'node:fs'
import { causeOf, PeercacheError } from './errors.ts'
import { limits } from './limits.ts'
import { detectEncoding } from './text.ts'

/** Reads a small file that a person saved, in UTF-8 or UTF-16, with any line ends. `what` names it in errors. */
export async function readSettingsFile(path: string, what: string): Promise<string> {
  const refusal = (cause: string): PeercacheError =>
    new PeercacheError('invalid', `cannot read the ${what} ${path}: ${cause}`)
  const chunks: Buffer[] = []
  try {
    for await (const chunk of createReadStream(path, { end: limits.maxSettingsFileBytes })) chunks.push(chunk as Buffer)
  } catch (error) {
    throw refusal(causeOf(error))
  }
  const bytes = Buffer.concat(chunks)
  if (bytes.length > limits.maxSettingsFileBytes) throw refusal(`it is over ${limits.maxSettingsFileBytes} bytes`)
  try {
    return new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n')
  } catch {
    throw refusal('it is neither UTF-8 nor UTF-16; save it as UTF-8')
  }
}
