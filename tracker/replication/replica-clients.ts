import { formatAddress } from '../../shared/config/address.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { CallName, Link, Replied, RequestInit } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import { onAbort, unlessAborted, within } from '../../shared/async/waiting.ts'
import type { Lease } from './leases.ts'

interface Contact {
  link: Promise<Link>
  ending: AbortController
  endedMs?: number
}

/** Links to the other trackers. One that has just failed is not waited for again for a moment, so that the next in line stands in. */
export class Siblings {
  /** By run. */
  readonly #contacts = new Map<string, Contact>()

  constructor(
    private readonly network: () => Network,
    private readonly log: Log,
  ) {}

  async call<Name extends CallName>(sibling: Lease, name: Name, request: RequestInit<Name>): Promise<Replied<Name>> {
    const { link, ending } = this.#contactOf(sibling)
    const call = link.then((open) => open.call(name, request))
    const reply = await within(
      unlessAborted(call, ending.signal),
      name === 'trackerParts' ? 3 * limits.siblingMs : limits.siblingMs,
    )
    if (reply) return reply
    ending.abort(new PeercacheError('unreachable', `the tracker at ${formatAddress(sibling)} does not answer`))
    throw ending.signal.reason
  }

  /** Whatever is waiting for it fails now. */
  forget({ run }: Lease): void {
    this.#contacts.get(run)?.ending.abort(new PeercacheError('unreachable', 'it has left the cluster'))
    this.#contacts.delete(run)
  }

  #contactOf(sibling: Lease): Contact {
    const earlier = this.#contacts.get(sibling.run)
    if (earlier && performance.now() - (earlier.endedMs ?? Infinity) < limits.siblingRestMs) return earlier
    const ending = new AbortController()
    const dial = async (): Promise<Link> => {
      const { id, link } = await this.network().dialTracker(sibling, ending.signal)
      onAbort(link.closed, (reason) => ending.abort(reason))
      onAbort(ending.signal, (reason) => link.close(causeOf(reason)))
      if (id !== sibling.id)
        throw new PeercacheError('unreachable', `another tracker has ${formatAddress(sibling)} now`)
      return link
    }
    const contact: Contact = { link: dial(), ending }
    contact.link.catch((error: unknown) => ending.abort(error))
    onAbort(ending.signal, (reason) => {
      contact.endedMs = performance.now()
      const cause = causeOf(reason)
      if (!earlier || cause !== causeOf(earlier.ending.signal.reason))
        this.log.warn({ tracker: formatAddress(sibling), cause }, 'no link to another tracker')
    })
    this.#contacts.set(sibling.run, contact)
    return contact
  }
}
