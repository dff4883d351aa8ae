/** One cluster for a file of tests of trees: one agent archives, and another checks out. */
import { after, before } from 'node:test'
import { Cluster } from './cluster.ts'
import { canMount, skipUnless } from './requirements.ts'
import { makeTree } from './trees.ts'

export const needsRoot = { skip: skipUnless(canMount, 'needs root, to mount and to make namespaces') }

export let cluster, publisher, agent

export const fresh = () => cluster.freshPath()
export const archive = (entries, options) => publisher.archive(makeTree(fresh(), entries), options)
export const putManifest = (manifest, options) => publisher.put(Buffer.from(JSON.stringify(manifest)), options)

export async function checkOut(id, options) {
  const path = fresh()
  return { path, ...(await agent.checkout(id, path, options)) }
}

before(async () => {
  cluster = await Cluster.start()
  ;[publisher, agent] = await cluster.addAgents(2)
})
after(() => cluster.stop())
