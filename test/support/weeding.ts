/** What the tests of weeds share. */
import { utimes } from 'node:fs/promises'
import { join } from 'node:path'

/** Each cached blob's first name, or else its digest, sorted. */
export const cachedNames = async (agent) => (await agent.list()).map(({ digest, names }) => names[0] ?? digest).sort()

/** Puts a file from 2001 in the origin, and has the agents fetch it. */
export async function oldFile(cluster, agents, name, contents = name) {
  const id = await cluster.place(name, contents)
  await utimes(join(cluster.origin, name), 1e9, 1e9)
  for (const agent of agents) await agent.prefetch(id)
}
