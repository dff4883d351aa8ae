/**
 * Detects whether a database has lost a write. Writes are numbered, and each one puts the key `PREFIX:number` and
 * deletes the previous write's key. A database that has every write thus has exactly one such key, and a second key
 * marks a gap. Durable writes (commits) have a chain of their own, since a power cut may leave gaps among the others.
 */
import type { Change, Database } from '../../shared/database/database.ts'

const prefixes = { commits: 'chain-commit:', writes: 'chain-write:' }
/** The first write puts this key. Without it, the loss of the earliest writes would leave no trace. */
const startKey = 'chain-start'
const empty = Buffer.alloc(0)

/** The numbers of the keys that a database has in each chain, in rising order. */
export interface Chain {
  started: boolean
  commits: number[]
  writes: number[]
}

export function isChainKey(key: string): boolean {
  return key.startsWith('chain-')
}

export async function readChain(database: Database): Promise<Chain> {
  const numbersUnder = async (prefix: string): Promise<number[]> => {
    const numbers: number[] = []
    for await (const [number] of database.scan(prefix)) numbers.push(Number(number))
    return numbers.sort((one, other) => one - other)
  }
  return {
    started: (await database.get(startKey)) !== undefined,
    commits: await numbersUnder(prefixes.commits),
    writes: await numbersUnder(prefixes.writes),
  }
}

/** Whether a durable write before the latest is missing. Only the other copy can reveal the loss of the latest. */
export function hasGap({ started, commits }: Chain): boolean {
  return commits.length !== (started ? 1 : 0)
}

/** Returns the changes to add to the next write, and the resulting chain. A durable write also closes any gaps. */
export function extendChain(chain: Chain, durable: boolean): { changes: Change[]; chain: Chain } {
  const changes: Change[] = chain.started ? [] : [[startKey, empty]]
  const extend = (name: keyof typeof prefixes): number[] => {
    const next = (chain[name].at(-1) ?? 0) + 1
    for (const number of chain[name]) changes.push([prefixes[name] + String(number), undefined])
    changes.push([prefixes[name] + String(next), empty])
    return [next]
  }
  return {
    changes,
    chain: { started: true, commits: durable ? extend('commits') : chain.commits, writes: extend('writes') },
  }
}
