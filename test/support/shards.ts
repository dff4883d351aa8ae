/** Several real trackers on one Redis. */
import assert from 'node:assert/strict'
import { createPrivateKey } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { clusterStatus } from '../../cli/base/cluster.ts'
import { parseAddress, parseTrackerAddresses } from '../../shared/config/address.ts'
import { Ring } from '../../shared/model/rendezvous.ts'
import { trackerAuthenticator } from '../../shared/rpc/admission.ts'
import { Cluster, Daemon, until } from './cluster.ts'
import { never, startNetwork } from './fake-peer.ts'
import { quietAddress } from './ports.ts'

export class ShardedCluster extends Cluster {
  trackers = []

  static async on(t, url, count = 3, args = []) {
    const cluster = await this.start(t, { args: ['--redis', url, '--http', '0', ...args] })
    Object.assign(cluster, { url, args, trackers: [cluster.tracker] })
    await Promise.all(Array.from({ length: count - 1 }, () => cluster.addTracker()))
    if (count > 1) await cluster.allTrackersKnown()
    return cluster
  }

  async addTracker({ url = this.url, args = this.args, listen } = {}) {
    listen ??= await quietAddress()
    const tracker = new Daemon(
      ['tracker', '--origin', this.origin, '--redis', url, '--http', '0', ...args],
      this.path(`tracker${this.daemons.length}`),
      { listen },
    )
    this.daemons.push(tracker)
    this.trackers.push(await tracker.start())
    return tracker
  }

  /** Admin commands go to those that are not in `this.avoided`. */
  get access() {
    const addresses = this.trackers.filter((tracker) => tracker !== this.avoided).map(({ address }) => address)
    return { ...super.access, tracker: parseTrackerAddresses(addresses.join()) }
  }

  preferenceListFor(id) {
    const ring = new Ring(this.trackers.map((tracker) => ({ ...parseAddress(tracker.address), weight: 1, tracker })))
    return ring.preferenceListFor(id.slice(-64)).map(({ tracker }) => tracker)
  }

  /** Waits until each tracker lists all of them. A tracker learns of a new one when it next renews its lease. */
  async allTrackersKnown() {
    for (const tracker of this.trackers) {
      const access = { ...this.access, tracker: parseTrackerAddresses(tracker.address) }
      await until(
        'a tracker knows the others',
        async () => (await clusterStatus(access)).trackers.length === this.trackers.length,
      )
    }
  }

  /** Waits until each tracker has checked its mirrors since the last one joined. The next such pass is an hour later. */
  async repaired() {
    for (const tracker of this.trackers)
      await until(
        'a tracker has checked its mirrors',
        () => tracker.log.lastIndexOf('mirrors checked') > tracker.log.lastIndexOf('tracker joined'),
      )
  }

  /** Waits until each agent is connected to just that many trackers. */
  async settled(agents, count = this.trackers.length) {
    for (const agent of agents) {
      await until(`an agent has ${count} trackers`, async () => {
        const { connected, tracker } = await agent.status()
        return connected && tracker.split(',').length === count
      })
    }
  }

  /** Which of those blobs a tracker's own store holds. It is asked as another tracker would ask. */
  async heldBy(tracker, ids) {
    const { privateKey } = JSON.parse(readFileSync(join(tracker.data, 'cluster.json'), 'utf8'))
    const secrets = {
      privateKey: createPrivateKey({ key: Buffer.from(privateKey, 'base64url'), format: 'der', type: 'pkcs8' }),
    }
    this.replica ??= await startNetwork(
      this,
      trackerAuthenticator(() => secrets),
    )
    const { connection } = await this.replica.dialTracker(parseAddress(tracker.address), never)
    const digests = ids.map((id) => Buffer.from(id.slice(-64), 'hex'))
    const { lacking, working } = await connection.call('copies', { digests }).finally(() => connection.close('done'))
    return ids.filter((_, position) => !lacking.includes(position) && !working.includes(position))
  }

  /** Waits until each blob is with the first two in its preference list and no other, and each of `gone` is with none. */
  async placed(ids, gone = []) {
    assert.ok(ids.length > 0)
    for (const tracker of this.trackers) {
      const share = ids.filter((id) => this.preferenceListFor(id).indexOf(tracker) < 2)
      let held
      await until(
        `${tracker.address} holds its share alone`,
        async () => String((held = await this.heldBy(tracker, [...ids, ...gone]))) === String(share),
      ).catch((error) => {
        const wrong = {
          lacking: share.filter((id) => !held?.includes(id)),
          surplus: held?.filter((id) => ids.includes(id) && !share.includes(id)),
          weeded: held?.filter((id) => gone.includes(id)),
        }
        throw new Error(`${error.message}: ${JSON.stringify(wrong)}`, { cause: error })
      })
    }
  }
}
