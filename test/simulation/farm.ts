/** A simulated farm, and its users' operations. Each operation checks the promises of docs/design.md. */
import assert from 'node:assert/strict'
import { crc32 } from 'node:zlib'
import { readBuffer } from '../../agent/store/blob-reader.ts'
import { readKeepList } from '../../cli/weed/keep-list.ts'
import { orderWeed } from '../../cli/weed/order.ts'
import { parseId } from '../../shared/model/ids.ts'
import { blobPathIn, packPathIn } from '../../shared/socket/local-api.ts'
import { compressible, hexOf, idOf, seededBytes, streamOf } from '../support/data.ts'
import { between, chance, clock, pick } from './clock.ts'
import { Faults } from './faults.ts'
import { AdminHost, AgentHost, TrackerHost } from './host.ts'

export const cacheDirectories = ['/data/blobs', '/data/partial', '/data/drafts']

const countNames =
  'gets puts ranges trees checkouts weeds excused extents streamedBlocks forwardedBytes packedBlobs streamedFiles'.split(
    ' ',
  )

/** The weed rule, written again from its definition. */
export function isWeeded({ keep, keepTimeMs, only }, { id, digest, timeMs }) {
  const kind = id.startsWith('sha256:') ? 'published' : id.split(':')[0]
  return timeMs < keepTimeMs && (only ?? kind) === kind && !keep.includes(id) && !keep.includes(digest)
}

/** How a get fails if its id is weeded, removed or replaced before it has finished. */
const saysGone = ({ code, message }) =>
  code === 'not-found' ||
  /was changed or removed|changed while the tracker read it|cannot read .*no such file/.test(message)

/** Returns an extent's bytes as a client would copy them, or `undefined` if its checks fail. */
function copyExtent(disk, { path, ino, offset, lengths, crcs }) {
  const file = disk.find(path)
  let at = offset
  const blocks = lengths.map((length) => file?.bytes.subarray(at, (at += length)))
  return file?.ino === ino && blocks.every((block, index) => crc32(block) === crcs[index])
    ? Buffer.concat(blocks)
    : undefined
}

const pathOf = (id) =>
  `/origin/${id.startsWith('sid:') ? id.slice(4).replace(/(...)(...)(..)/, '$1/$2/$3') : id.slice(5)}`

export class Farm {
  agents = []
  /** For each name, every content that it has had. */
  names = new Map()
  /** By id: the bytes, the time of the last acknowledgement, and of the last attempt. */
  published = new Map()
  /** The ids that each tree lists. */
  trees = new Map()
  weeds = []
  counts = Object.fromEntries(countNames.map((name) => [name, 0]))
  faults = new Faults(this)
  #contents = 0

  constructor(trace) {
    this.trace = trace
    this.admin = new AdminHost('admin', trace)
  }

  async start(trackerOptions, agentOptions) {
    this.tracker = new TrackerHost(trackerOptions, this.trace)
    await this.tracker.start()
    for (const options of agentOptions) await this.addAgent(options)
  }

  async addAgent(options) {
    const agent = new AgentHost(`agent${this.agents.length}`, this.tracker.token('write'), options, this.trace)
    agent.counts = this.counts
    agent.disk.onGrowth = () => {
      const used = agent.disk.usedBytes(...cacheDirectories)
      if (used > options.maxSize && !agent.littered)
        clock.fail(new Error(`promise 7: ${agent.name} has ${used} bytes cached`))
      if (agent.disk.handles.size > 64) clock.fail(new Error(`promise 7: ${agent.name} has too many files open`))
    }
    this.agents.push(agent)
    await agent.start()
    return agent
  }

  newContent(size) {
    return (this.#contents % 3 === 0 ? compressible : seededBytes)(size, this.#contents++)
  }

  /** Marks `host` as faulty until the function returned is called. The kinds are in faults.ts. */
  fault(host, kind, what) {
    this.trace(`${host.name}: FAULT ${what}`)
    return this.faults.begin(host, kind)
  }

  /** Fails the run unless some fault explains the failure. */
  excuse(failure, promise) {
    const { operation, agent, error } = failure
    if (error instanceof assert.AssertionError || error instanceof TypeError || error instanceof RangeError) throw error
    assert.ok(
      this.faults.excuse(failure),
      `promise ${promise}: ${operation} on ${(agent ?? this.admin).name} failed with no fault to excuse it: ${error.stack}`,
    )
    this.counts.excused++
  }

  /** Gives a name new content, or with no bytes takes it away. */
  setName(id, bytes, timeMs = Date.now()) {
    this.trace(`origin: ${id} is ${bytes && hexOf(bytes)}`)
    const versions = this.names.get(id) ?? []
    const current = this.current(id)
    if (current) Object.assign(current, { untilMs: clock.nowMs, goneByWeed: this.weeds.length })
    this.names.set(id, bytes ? [...versions, { bytes, timeMs, fromMs: clock.nowMs, untilMs: Infinity }] : versions)
    this.tracker.disk.place(pathOf(id), bytes, timeMs)
  }

  current(id) {
    return this.names.get(id)?.find(({ untilMs }) => untilMs === Infinity)
  }

  /** Whether some weed has been ordered that was entitled to take it. */
  mayBeGone(id) {
    const { timeMs } = this.published.get(id)
    return timeMs === undefined || this.weeds.some((weed) => isWeeded(weed, { id, digest: id, timeMs }))
  }

  async get(agent, id, { leaveAfterMs, readMs = 0 } = {}) {
    const sinceMs = clock.nowMs
    const isName = this.names.has(id)
    const versions = () =>
      isName ? this.names.get(id).filter(({ untilMs }) => untilMs >= sinceMs) : [this.published.get(id)]
    const wasThere = isName ? this.current(id) : !this.mayBeGone(id)
    let got = Buffer.alloc(0)
    const { life } = agent
    const answers = []
    const send = async ({ extent }, payload) => {
      const bytes = extent ? copyExtent(agent.disk, extent) : payload
      if (extent) answers.push({ type: 'copied', ok: Boolean(bytes) })
      if (!bytes) return
      if (extent) this.counts.extents++
      got = Buffer.concat([got, bytes])
      const version = versions().find((one) => one.bytes.subarray(0, got.length).equals(got))
      if (!version) clock.fail(new Error(`promise 1: ${agent.name} gave wrong bytes for ${id}`))
      if (isName && got.length === version?.bytes.length) {
        const { generation } = life.service.handlers.get('status')()
        const seen = this.weeds.findLastIndex((weed) => weed.generation <= generation)
        if (seen >= version.goneByWeed)
          clock.fail(new Error(`promise 5: ${agent.name} gave ${id} from before a weed that it has seen`))
      }
      if (readMs > 0) await new Promise((resolve) => setTimeout(resolve, between(0, readMs)))
    }
    try {
      const fetched = await agent.ask(
        'get',
        { id, extents: chance(0.5) },
        { send, receive: () => answers.shift(), leaveAfterMs },
      )
      this.trace(`${agent.name}: got ${id}`)
      assert.ok(
        versions().some(({ bytes }) => bytes.equals(got)),
        `promise 1: ${agent.name} gave a short or stale ${id} as whole`,
      )
      assert.equal(fetched.digest, idOf(got))
      this.counts.gets++
      return fetched
    } catch (error) {
      this.trace(`${agent.name}: get ${id} failed: ${error.message}`)
      if (error instanceof assert.AssertionError) throw error
      const stayed = wasThere && (isName ? wasThere === this.current(id) : !this.mayBeGone(id))
      if ((!stayed && saysGone(error)) || error.message === 'the client left') return undefined
      assert.notEqual(error.code, 'not-found', `promise 2: ${id} is lost: ${error.message}`)
      this.excuse({ operation: isName ? 'get name' : 'get digest', agent, sinceMs, error }, 4)
    }
  }

  /** Reads parts of a published blob, some at once and some after a pause, as the mount does. */
  async readRanges(agent, id) {
    const [sinceMs, { bytes }, wasThere] = [clock.nowMs, this.published.get(id), !this.mayBeGone(id)]
    const readSome = async (reader, context) => {
      const start = Math.floor(between(0, bytes.length))
      const end = start + pick([1, 700, 6000])
      if (!(await readBuffer(reader, { start, end }, context)).equals(bytes.subarray(start, end)))
        clock.fail(new Error(`promise 1: ${agent.name} gave wrong bytes from ${start} of ${id}`))
    }
    try {
      await agent.request(async ({ blobs }, context) => {
        const reader = await blobs.open(await blobs.stat(parseId(id), context), 'random', context)
        try {
          for (const pauseMs of [1, pick([1, 300, 2500])]) {
            await context.waitForClient(new Promise((resolve) => setTimeout(resolve, pauseMs)))
            await Promise.all([readSome(reader, context), readSome(reader, context)])
          }
        } finally {
          await reader.close()
        }
      })
      this.counts.ranges++
    } catch (error) {
      this.trace(`${agent.name}: ranges of ${id} failed: ${error.message}`)
      if (!(wasThere && !this.mayBeGone(id)) && saysGone(error)) return
      assert.notEqual(error.code, 'not-found', `promise 2: ${id} is lost: ${error.message}`)
      this.excuse({ operation: 'get digest', agent, sinceMs, error }, 4)
    }
  }

  async put(agent, bytes, { whole = false } = {}) {
    const [id, sinceMs] = [idOf(bytes), clock.nowMs]
    const blob = this.published.get(id) ?? { bytes }
    this.published.set(id, blob)
    let at = 0
    const receive = () =>
      at < bytes.length ? { type: 'data', payload: bytes.subarray(at, (at += 700)) } : { type: 'end' }
    try {
      const size = bytes.length % 2 ? bytes.length : undefined
      const putMany = async () => {
        const time = new Date(Date.now()).toISOString()
        const [digest] = await agent.ask('putMany', { files: [{ size: bytes.length }] }, { receive })
        return { digest, time }
      }
      const { digest, time } = await (whole ? putMany() : agent.ask('put', { size }, { receive }))
      this.trace(`${agent.name}: put ${id} at ${time}`)
      assert.equal(digest, id)
      blob.timeMs = Math.max(blob.timeMs ?? 0, Date.parse(time))
      this.counts.puts++
    } catch (error) {
      this.trace(`${agent.name}: put ${id} failed: ${error.message}`)
      this.excuse({ operation: 'put', agent, sinceMs, error }, 2)
    }
    return id
  }

  /** Publishes the files, and then a manifest of them. */
  async putTree(agent, contents) {
    const members = await Promise.all(contents.map((bytes) => this.put(agent, bytes, { whole: bytes.length <= 1024 })))
    const files = Object.fromEntries(
      contents.map((bytes, number) => [`f${number}`, { h: hexOf(bytes), s: bytes.length }]),
    )
    const manifest = Buffer.from(JSON.stringify({ files }))
    this.trees.set(idOf(manifest), members)
    return this.put(agent, manifest)
  }

  /** It must succeed wherever all of the tree is published and the cache has room. The files are then read back. */
  async prefetchTree(agent, id) {
    const [sinceMs, ids] = [clock.nowMs, [id, ...this.trees.get(id)]]
    const isWhole = () => ids.every((one) => !this.mayBeGone(one))
    const wasWhole = isWhole()
    try {
      await agent.ask('prefetch', { id })
      this.trace(`${agent.name}: has the tree ${id}`)
      this.counts.trees++
    } catch (error) {
      this.trace(`${agent.name}: the tree ${id} failed: ${error.message}`)
      if (!(wasWhole && isWhole()) && saysGone(error)) return
      if (agent.options.maxSize < 100_000 && /cannot cache .*--max-size/.test(error.message)) return
      assert.notEqual(error.code, 'not-found', `promise 2: part of ${id} is lost: ${error.message}`)
      return this.excuse({ operation: 'prefetch', agent, sinceMs, error }, 4)
    }
    for (const member of ids) await this.get(agent, member)
  }

  /** Copies each file that the agent offers from its cache, and asks for the bytes of the others. */
  async checkOut(agent, id) {
    const [sinceMs, members] = [clock.nowMs, this.trees.get(id)]
    const isWhole = () => [id, ...members].every((one) => !this.mayBeGone(one))
    const [wasWhole, answers, files] = [isWhole(), [], new Map()]
    let [treeText, digests, sizes] = ['', [], []]
    const copy = (blob, mode, pack, offset) => {
      const digest = digests[blob]
      const file = mode && agent.disk.find(pack ? packPathIn('/data/blobs', pack) : blobPathIn('/data/blobs', digest))
      const bytes = pack ? file?.bytes.subarray(offset, offset + sizes[blob]) : file?.bytes
      if (bytes && pack) this.counts.packedBlobs++
      if (bytes && hexOf(bytes) === digest) return files.set(digest, bytes)
      if (bytes && !agent.rotten) clock.fail(new Error(`promise 1: ${agent.name} offered a wrong file for ${digest}`))
    }
    const send = ({ type, blob, blobs = [], modes, packs, offsets }, bytes) => {
      if (type === 'tree') {
        const listed = JSON.parse(treeText).blobs
        ;[digests, sizes] = [listed.map(({ digest }) => digest), listed.map(({ size }) => size)]
      }
      const isWanted = (one, at) => !copy(one, modes[at], packs?.[at], offsets?.[at])
      if (type !== 'data') answers.push({ type: 'want', blobs: blobs.filter(isWanted) })
      else if (blob === undefined) treeText += bytes
      else files.set(digests[blob], Buffer.concat([files.get(digests[blob]) ?? Buffer.alloc(0), bytes]))
    }
    try {
      await agent.ask('checkout', { id, links: false, packs: chance(0.7) }, { send, receive: () => answers.shift() })
    } catch (error) {
      this.trace(`${agent.name}: the checkout of ${id} failed: ${error.message}`)
      if (!(wasWhole && isWhole()) && saysGone(error)) return
      assert.notEqual(error.code, 'not-found', `promise 2: part of ${id} is lost: ${error.message}`)
      return this.excuse({ operation: 'checkout', agent, sinceMs, error }, 4)
    }
    for (const member of members)
      assert.equal(idOf(files.get(member.slice(7)) ?? ''), member, `promise 1: ${agent.name} checked out a wrong file`)
    this.counts.checkouts++
  }

  async weed({ keep, keepTimeMs, only, dryRun = false }) {
    const [weed, sinceMs] = [{ keep, keepTimeMs, only }, clock.nowMs]
    if (!dryRun) this.weeds.push(weed)
    this.trace(`admin: weed ${JSON.stringify({ ...weed, dryRun })}`)
    const list = await readKeepList(streamOf(Buffer.from(keep.join('\n'))), 'the list')
    const wish = { keep: list, keepTime: { atMs: keepTimeMs }, only, dryRun }
    try {
      const report = await this.admin.withTracker(this.tracker.token('admin'), (connection) =>
        orderWeed(connection, wish, () => {}),
      )
      if (!dryRun) {
        assert.ok(
          !this.weeds.some(({ generation }) => generation === report.generation),
          'two weeds made one generation',
        )
        weed.generation = report.generation
        this.counts.weeds++
      }
      return report
    } catch (error) {
      this.trace(`admin: weed failed: ${error.message}`)
      this.excuse({ operation: 'weed', sinceMs, error }, 4)
    }
  }

  /** Makes a call to the tracker with the token of that role. */
  call(role, name, request) {
    return this.admin.withTracker(this.tracker.token(role), (connection) => connection.call(name, request))
  }
}
