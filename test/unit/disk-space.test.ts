import assert from 'node:assert/strict'
import { statfs } from 'node:fs/promises'
import { test } from 'node:test'
import { FuseChannel } from '../../agent/frontends/fuse/channel.ts'
import { mountDevice, unmount } from '../../agent/frontends/fuse/device.ts'
import { encodeStatfs, negotiate, Opcode } from '../../agent/frontends/fuse/protocol.ts'
import { diskSpace } from '../../shared/io/disk-space.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import { makeScratch, MiB, removeScratch } from '../support/data.ts'
import { canMount, skipUnless } from '../support/requirements.ts'

const skip = skipUnless(canMount, 'needs root and /dev/fuse')

test(
  'a file system whose transfers are longer than its blocks, as on virtiofs, is measured in blocks',
  { skip },
  async (t) => {
    const [libc, path] = [await loadLibc(), await makeScratch()]
    const channel = new FuseChannel(libc, (await mountDevice(libc, path)).fd)
    t.after(async () => {
      await unmount(libc, path)
      await channel.close()
      await removeScratch(path)
    })
    const sizes = encodeStatfs({ maxBytes: 100 * MiB, diskBytes: 30 * MiB })
    sizes.writeUInt32LE(MiB, 40)
    const answerTo = ({ opcode, body }) =>
      opcode === Opcode.init ? negotiate(body, false).reply : opcode === Opcode.statfs ? sizes : 'ENOSYS'
    channel.start(
      (request) => channel.reply(request, answerTo(request)),
      () => {},
    )
    assert.equal((await statfs(path)).bsize, MiB)
    assert.deepEqual(await diskSpace(path), {
      totalBytes: 100 * MiB,
      freeBytes: 70 * MiB,
      unitBytes: 4096,
      totalInodes: Infinity,
      freeInodes: Infinity,
    })
  },
)
