import { hash } from 'node:crypto'
import type { Digest } from '../../../shared/model/ids.ts'
import { type Attributes, rootNode } from './protocol.ts'
import type { View } from './view.ts'

/** A file as the kernel knows it. Its content never changes: a name that points to new content gets a new node. */
export interface Node {
  readonly id: number
  readonly ino: number
  readonly name: string
  readonly parent: Node | undefined
  view: View
  /** The kernel's lookup count: each entry sent to the kernel adds one, and FORGET subtracts. */
  lookups: number
  /** The digest of the content. It is set by the first open. */
  digest?: Digest
  /** Whether it has been open without passthrough, so that the kernel may have its pages. */
  wasServed?: boolean
}

/** Returns an inode number that is the same for the same file under the same name, even after a restart. */
export function inoOf(parent: Node, name: string, { kind, stamp }: View): number {
  return parseInt(hash('sha1', `${parent.ino}/${name}/${kind}/${stamp}`).slice(0, 12), 16) + 2
}

export function attributesOf({ ino, view }: Pick<Node, 'ino' | 'view'>): Attributes {
  const { kind, size, timeMs, executable } = view
  return { ino, kind, size, timeMs, executable }
}

/** The nodes that the kernel has in memory. */
export class Nodes {
  readonly #byId = new Map<number, Node>()
  readonly #byName = new Map<string, Node>()
  #lastId = rootNode

  constructor(root: View) {
    this.#byId.set(rootNode, {
      id: rootNode,
      ino: rootNode,
      name: '',
      parent: undefined,
      view: root,
      lookups: Infinity,
    })
  }

  get(id: number): Node | undefined {
    return this.#byId.get(id)
  }

  find(parent: Node, name: string): Node | undefined {
    return this.#byName.get(`${parent.id}/${name}`)
  }

  /** Returns the nodes whose names a tracker could revoke. */
  revocable(): Node[] {
    return [...this.#byName.values()].filter(({ view }) => view.revocable)
  }

  /** Finds or creates the node for a name, and counts one lookup of it. */
  enter(parent: Node, name: string, view: View): Node {
    const key = `${parent.id}/${name}`
    let node = this.#byName.get(key)
    if (node?.view.kind !== view.kind || node.view.stamp !== view.stamp) {
      node = { id: ++this.#lastId, ino: inoOf(parent, name, view), name, parent, view, lookups: 0 }
      this.#byId.set(node.id, node)
      this.#byName.set(key, node)
    }
    node.view = view
    node.lookups++
    return node
  }

  /** Detaches a node from its name, so that the next lookup creates a new node. */
  retire(node: Node): void {
    const key = `${node.parent?.id ?? 0}/${node.name}`
    if (this.#byName.get(key) === node) this.#byName.delete(key)
  }

  forget(id: number, lookups: number): void {
    const node = this.#byId.get(id)
    if (!node || (node.lookups -= lookups) > 0) return
    this.#byId.delete(id)
    this.retire(node)
  }
}
