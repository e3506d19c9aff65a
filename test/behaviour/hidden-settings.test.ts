import { withRequest } from 'readsplit'
import { beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { ALL_SERVERS, type OrmStage, onServers, uniqueEmail } from '../support/matrix'
import { captureWarnings } from '../support/warnings'
import { forEachClient, openPlain, type PlainClient } from './clients'
import { NOTES_SCHEMA, READ_NOTES, tenantsIn } from './tenant-notes'

const ROUTINES = {
  postgres: `
    CREATE TABLE log (line text);
    CREATE TABLE sign_ins (tenant text);
    CREATE FUNCTION sign_in(t text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', t, false) $$;
    CREATE PROCEDURE enter(t text) LANGUAGE plpgsql AS $$ BEGIN EXECUTE format('SET app.%s = %L', 'tenant', t); END $$;
    CREATE FUNCTION on_sign_in() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM sign_in(NEW.tenant); RETURN NEW; END $$;
    CREATE TRIGGER signs_in BEFORE INSERT ON sign_ins FOR EACH ROW EXECUTE FUNCTION on_sign_in();
    CREATE FUNCTION on_sign_up() RETURNS trigger LANGUAGE plpgsql
      AS $$ BEGIN IF NEW.email LIKE 'member-%' THEN PERFORM sign_in('a'); END IF; RETURN NEW; END $$;
    CREATE TRIGGER signs_up BEFORE INSERT ON users FOR EACH ROW EXECUTE FUNCTION on_sign_up();
    CREATE FUNCTION add_line() RETURNS int LANGUAGE sql AS $$ INSERT INTO log VALUES ('x') RETURNING 1 $$;
    CREATE PROCEDURE tidy() LANGUAGE sql AS $$ DELETE FROM log $$`,
  mysql: `
    CREATE TABLE log (line TEXT);
    CREATE TABLE sign_ins (tenant VARCHAR(9));
    CREATE FUNCTION sign_in(t VARCHAR(9)) RETURNS VARCHAR(9) MODIFIES SQL DATA BEGIN SET @tenant = t; RETURN t; END;
    CREATE PROCEDURE enter(t VARCHAR(9)) SET @tenant = t;
    CREATE TRIGGER signs_in BEFORE INSERT ON sign_ins FOR EACH ROW SET @tenant = NEW.tenant;
    CREATE TRIGGER signs_up BEFORE INSERT ON users FOR EACH ROW IF NEW.email LIKE 'member-%' THEN SET @tenant = 'a'; END IF;
    CREATE FUNCTION add_line() RETURNS INT MODIFIES SQL DATA BEGIN INSERT INTO log VALUES ('x'); RETURN 1; END;
    CREATE PROCEDURE tidy() DELETE FROM log`,
}

type Step = (client: PlainClient) => Promise<unknown>

/** Each makes `a` the connection's tenant, with no statement that says so. */
const SIGN_INS: [string, Step][] = [
  ['a function', ({ query }) => query("SELECT sign_in('a') AS tenant")],
  ['a function in an INSERT', ({ query }) => query("INSERT INTO log VALUES (sign_in('a'))")],
  ['a procedure', ({ query }) => query("CALL enter('a')")],
  ['a trigger', ({ query }) => query("INSERT INTO sign_ins VALUES ('a')")],
  ['a trigger on a model’s table', ({ createUser }) => createUser(`member-${uniqueEmail()}`)],
]

const HARMLESS: [string, Step][] = [
  ['function', ({ query }) => query('SELECT add_line() AS n')],
  ['procedure', ({ query }) => query('CALL tidy()')],
  ['trigger', ({ createUser }) => createUser(uniqueEmail())],
]

function hiddenSettings(stage: OrmStage, routed: boolean) {
  const reader = routed ? 'replica' : 'primary'
  const read = (client: PlainClient) => withRequest(() => client.query(READ_NOTES))

  /** A pool of one that has read already, so that its replica's connection is older than any setting. */
  async function open() {
    const client = routed ? await stage.open({ poolSize: 1 }) : await openPlain(stage)
    await expectOffloaded(client, 'a,b')
    return client
  }

  async function expectTenants(client: PlainClient, tenants: string) {
    for (let count = 0; count < 3; count++) expect(tenantsIn(await read(client))).toBe(tenants)
  }

  function expectOffloaded(client: PlainClient, tenants: string) {
    return waitFor(async () => {
      const rows = await read(client)
      expect(tenantsIn(rows)).toBe(tenants)
      return (await stage.roleOf(rows[0].port)) === reader
    }, `a read on the ${reader}`)
  }

  test.each(SIGN_INS)('a tenant that %s sets holds for later reads, until it is changed or gone', async (_, signIn) => {
    const client = await open()
    await withRequest(() => signIn(client))
    await expectTenants(client, 'a')
    await withRequest(() => client.query("INSERT INTO sign_ins VALUES ('b')"))
    await expectTenants(client, 'b')
    await withRequest(() => client.query('SELECT sign_in(NULL) AS tenant'))
    await expectOffloaded(client, 'a,b')
  })

  // A plain pg pool needs an error listener to outlive its connection, and there is no route to prove on it.
  if (routed) {
    test('a tenant ends with its connection', async () => {
      const client = await open()
      await withRequest(() => client.query("CALL enter('a')"))
      await expectTenants(client, 'a')
      await stage.cluster.primary.terminateConnections()
      // A routing pool may know the tenant and set it again, as it does after a SET.
      const ending = stage.orm === 'pool' ? 'SELECT sign_in(NULL) AS tenant' : "INSERT INTO log VALUES ('x')"
      await waitFor(() => withRequest(() => client.query(ending)).then(() => true), 'a new connection')
      await expectOffloaded(client, 'a,b')
    })
  }

  test.each(HARMLESS)('a %s that sets nothing leaves reads where they were', async (_, run) => {
    const client = await open()
    await withRequest(() => run(client))
    await expectOffloaded(client, 'a,b')
  })
}

onServers(
  ALL_SERVERS,
  (servers) => {
    beforeAll(async () => {
      await servers.cluster.primary.query(`${NOTES_SCHEMA[servers.dialect]}; ${ROUTINES[servers.dialect]}`)
      await servers.cluster.sync()
    })
    beforeEach(() => void captureWarnings(''))
    forEachClient(servers, (stage) => {
      describe.each(['plain', 'routed'])('%s', (name) => hiddenSettings(stage, name === 'routed'))
    })
  },
  { replicas: 1 },
)
