/** One entry of each kind that build tools store through an agent's HTTP port. */
import assert from 'node:assert/strict'
import { hexOf, KiB, seededBytes } from '../../support/data.ts'
import { http } from '../../support/http.ts'
import { actionResultFor } from './samples.ts'

/** Different seeds share no key and no value. */
export function toolEntries(seed) {
  const [name, output] = [hexOf(seed), seededBytes(100, `output ${seed}`)]
  return [
    { path: `/cas/${hexOf(output)}`, body: output },
    { path: `/ac/${name}`, body: actionResultFor(output) },
    { path: `/instance/ac/${name}`, body: Buffer.concat([actionResultFor(output), actionResultFor(output)]) },
    { path: `/kv/some/${name}`, body: seededBytes(600 * KiB, `kv ${seed}`) },
    { path: `/v1/cache/${name}`, body: seededBytes(KiB, `nx ${seed}`) },
    {
      path: `/v8/artifacts/${name}?teamId=team`,
      body: seededBytes(KiB, `turborepo ${seed}`),
      // The tracker keeps these in the key's note.
      headers: { 'x-artifact-duration': '1234', 'x-artifact-tag': name },
    },
  ]
}

export async function storeEntries(agent, entries) {
  for (const { path, body, headers } of entries) {
    const { status, text } = await http('PUT', agent.url + path, { body, headers })
    assert.equal(status, 200, `PUT ${path}: ${text}`)
  }
}

export async function assertEntries(agent, entries, pool) {
  for (const { path, body, headers = {} } of entries) {
    const answer = await http('GET', agent.url + path, { pool })
    assert.equal(answer.status, 200, `GET ${path}`)
    assert.equal(hexOf(answer.bytes), hexOf(body), `GET ${path}`)
    for (const [name, value] of Object.entries(headers)) assert.equal(answer.headers[name], value, `${name} of ${path}`)
  }
}
