export const ONE = 'SELECT 1 AS n'

export const rowsOf = async (target: any, ...query: unknown[]) => (await target.query(...query)).rows

export async function onClient(pool: any, work: (client: any) => Promise<unknown>) {
  const client = await pool.connect()
  await work(client).finally(() => client.release())
}

export const countersOf = ({ totalCount, idleCount, waitingCount, expiredCount }: any) => ({
  totalCount,
  idleCount,
  waitingCount,
  expiredCount,
})

/** What a caller can get wrong in `query`, on a pool or on a client. */
export const MISTAKES: Record<string, unknown[]> = {
  'no query': [],
  'a null query': [null],
  'a number for a query': [42],
  'an empty text': [''],
  'no text': [{}],
  'a name that was never prepared': [{ name: 'unknown' }],
  'values that are no array': ['SELECT $1::int', 'one'],
  'too few values': ['SELECT $1::int, $2::int', [1]],
  'a value of the wrong type': ['SELECT $1::int', ['one']],
  'a value that cannot be sent': [
    'SELECT $1::text',
    [
      {
        toPostgres() {
          throw new Error('no text for this')
        },
      },
    ],
  ],
  'a NUL in a value': ['SELECT $1::text', ['a\0b']],
  'bad syntax': ['SELECT FROM FROM'],
  'an unknown table': ['SELECT * FROM no_such_table'],
  'a division by zero': ['SELECT 1 / 0'],
  'a type parser that throws': [
    {
      text: ONE,
      types: {
        getTypeParser: () => () => {
          throw new Error('cannot parse')
        },
      },
    },
  ],
}
