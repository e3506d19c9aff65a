import fc from 'fast-check'

/** A property of programs that stops shrinking a failure `shrinkMs` after it first failed. */
export function shrinkingFor<Program>(
  shrinkMs: number,
  source: fc.Arbitrary<Program>,
  comparison: { check(program: Program): Promise<unknown> },
) {
  let shrinkUntil = Number.POSITIVE_INFINITY
  return fc.asyncProperty(source, async (program) => {
    if (performance.now() > shrinkUntil) return
    await comparison.check(program).catch((error) => {
      shrinkUntil = Math.min(shrinkUntil, performance.now() + shrinkMs)
      throw error
    })
  })
}
