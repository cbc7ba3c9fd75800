-- Release 1.3.0, filled by a conversation on the simulator. Never edit it.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('4b9f0d2a6c71');
CREATE TABLE bans (
	sender_id BIGINT NOT NULL, 
	PRIMARY KEY (sender_id)
);
INSERT INTO "bans" VALUES(5000000001);
INSERT INTO "bans" VALUES(5000000002);
CREATE TABLE bot_failure_causes (
	bot_id BIGINT NOT NULL, 
	cause TEXT NOT NULL, 
	name TEXT NOT NULL, 
	error TEXT NOT NULL, 
	place TEXT NOT NULL, 
	untold INTEGER NOT NULL, 
	told_at DOUBLE DEFAULT '0' NOT NULL, 
	PRIMARY KEY (bot_id, cause)
);
INSERT INTO "bot_failure_causes" VALUES(42,'c021d4d824dc','tests.tutorial.test_mkdump.broken','KeyError','tests/tutorial/test_mkdump.py:22',1,0.0);
CREATE TABLE bot_failures (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	bot_id BIGINT NOT NULL, 
	token TEXT NOT NULL, 
	at DOUBLE NOT NULL, 
	kind TEXT NOT NULL, 
	cause TEXT NOT NULL, 
	name TEXT NOT NULL, 
	error TEXT NOT NULL, 
	place TEXT NOT NULL, 
	chat_id BIGINT, 
	sender_id BIGINT, 
	album TEXT, 
	job_key TEXT, 
	marked BOOLEAN NOT NULL, 
	is_money BOOLEAN NOT NULL, 
	asked INTEGER DEFAULT '0' NOT NULL, 
	running_as BIGINT, 
	tried_at DOUBLE DEFAULT '0' NOT NULL, 
	note TEXT, 
	details TEXT NOT NULL, 
	payload TEXT NOT NULL
);
INSERT INTO "bot_failures" VALUES(1,42,'1005:207083888',1.79724960043951511386e+09,'update','c021d4d824dc','tests.tutorial.test_mkdump.broken','KeyError','tests/tutorial/test_mkdump.py:22',777,777,NULL,NULL,false,false,0,NULL,0.0,NULL,'{"fsm": {"state": null, "data": {}, "key": {"bot_id": 42, "chat_id": 777, "user_id": 777, "thread_id": null, "business_connection_id": null, "destiny": "default"}, "is_ours": true}, "had_a_handler": true, "traceback": "Traceback (most recent call last):\n  File \"/app/transport/_engine/journey.py\", line 87, in find_outcome\n    await self.see_through(standing)\n  File \"/app/transport/_engine/journey.py\", line 125, in see_through\n    await self.roll_back(error)  # raises it, unless the update may run again\n    ^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/journey.py\", line 238, in roll_back\n    raise error\n  File \"/app/transport/_engine/journey.py\", line 123, in see_through\n    answer = await self.perform(partial(self.errand.call, self.run))\n             ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/journey.py\", line 131, in perform\n    return await self.run.perform(code, lambda: self.run.is_abandoned, self.commit)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/storage/_machinery/work.py\", line 78, in perform\n    result = await self.call(code)\n             ^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/running/run.py\", line 83, in call\n    return await super().call(code)\n           ^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/storage/_machinery/work.py\", line 91, in call\n    result = await code()\n             ^^^^^^^^^^^^\n  File \"/app/transport/_engine/running/errands.py\", line 100, in call\n    answer = await self.dp.feed_update(self.bot, self.update, bots=(self.bot,), **more)\n             ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/dispatcher.py\", line 164, in feed_update\n    response = await self.update.wrap_outer_middleware(\n               ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/running/hooks.py\", line 28, in keep_data\n    return await handler(update, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 204, in record_update\n    result = await handler(update, data)\n             ^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/middlewares/error.py\", line 31, in __call__\n    response = await self.router.propagate_event(\n               ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 172, in propagate_event\n    return await observer.wrap_outer_middleware(_wrapped, event=event, data=kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/running/hooks.py\", line 34, in hold_back_error\n    raise event.exception\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/middlewares/error.py\", line 27, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/middlewares/user_context.py\", line 58, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/fsm/middleware.py\", line 43, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/log_context.py\", line 17, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/counter.py\", line 18, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/sender.py\", line 31, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/ban.py\", line 22, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/language.py\", line 21, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/transaction.py\", line 17, in transaction_middleware\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/event/telegram.py\", line 126, in trigger\n    return await wrapped_inner(event, kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/event/handler.py\", line 71, in call\n    return await wrapped()\n           ^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/dispatcher.py\", line 284, in _listen_update\n    return await self.propagate_event(update_type=update_type, event=event, **kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 172, in propagate_event\n    return await observer.wrap_outer_middleware(_wrapped, event=event, data=kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 143, in traced\n    result = await handler(event, data)\n             ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 164, in _wrapped\n    return await self._propagate_event(\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 200, in _propagate_event\n    response = await router.propagate_event(update_type=update_type, event=event, **kwargs)\n               ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 172, in propagate_event\n    return await observer.wrap_outer_middleware(_wrapped, event=event, data=kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 143, in traced\n    result = await handler(event, data)\n             ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 164, in _wrapped\n    return await self._propagate_event(\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/router.py\", line 192, in _propagate_event\n    response = await observer.trigger(event, **kwargs)\n               ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/event/telegram.py\", line 126, in trigger\n    return await wrapped_inner(event, kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/throttling.py\", line 64, in __call__\n    return await self.limit(str(sender.id), rate, handler, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/throttling.py\", line 41, in limit\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/throttling.py\", line 76, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/timing.py\", line 20, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/depend.py\", line 200, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 130, in traced\n    return await middleware(onward, event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/middlewares/long_operation.py\", line 25, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 126, in onward\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/transport/_engine/running/hooks.py\", line 67, in __call__\n    return await handler(event, data)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/app/playground/trace.py\", line 98, in call\n    return await super().call(*args, **kwargs)\n           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^\n  File \"/opt/venv/lib/python3.11/site-packages/aiogram/dispatcher/event/handler.py\", line 71, in call\n    return await wrapped()\n           ^^^^^^^^^^^^^^^\n  File \"/app/tests/tutorial/test_mkdump.py\", line 22, in broken\n    raise KeyError(\"a bug\")\nKeyError: ''a bug''\n", "type": "message"}','{"message": {"message_id": 9, "date": 1797249600, "chat": {"id": 777, "type": "private", "first_name": "Bob"}, "from": {"id": 777, "is_bot": false, "first_name": "Bob", "language_code": "en"}, "text": "/test served after the fix", "entities": [{"type": "bot_command", "offset": 0, "length": 5}]}, "update_id": 1005}');
CREATE TABLE bot_jobs (
	bot_id BIGINT NOT NULL, 
	"key" TEXT NOT NULL, 
	name TEXT NOT NULL, 
	arguments TEXT DEFAULT '{}' NOT NULL, 
	due_at DOUBLE NOT NULL, 
	tries INTEGER DEFAULT '0' NOT NULL, 
	PRIMARY KEY (bot_id, "key")
);
INSERT INTO "bot_jobs" VALUES(42,'cron:tests.pipeline.test_jobs:say 0 9 1 1 * UTC','cron:tests.pipeline.test_jobs:say 0 9 1 1 * UTC','{}',1798794000.0,0);
INSERT INTO "bot_jobs" VALUES(42,'key:"dump"','tests.pipeline.test_jobs:say','{"words": "stored job"}',1.79725320039724206929e+09,0);
INSERT INTO "bot_jobs" VALUES(42,'soon:handlers.failures:alert_admins','handlers.failures:alert_admins','{}',1.79724963044787907598e+09,0);
CREATE TABLE checkins (
	user_id BIGINT NOT NULL, 
	day DATE NOT NULL, 
	time TEXT NOT NULL, 
	name TEXT NOT NULL, 
	username TEXT, 
	streak INTEGER NOT NULL, 
	PRIMARY KEY (user_id, day)
);
INSERT INTO "checkins" VALUES(111,'2026-12-14','12:00:00','Alisa','alisa',1);
CREATE TABLE fsm (
	"key" TEXT NOT NULL, 
	value TEXT NOT NULL, 
	expires_at DOUBLE NOT NULL, 
	PRIMARY KEY ("key")
);
INSERT INTO "fsm" VALUES('fsm:42:111:111:default:data','{"name": "\u0410\u043b\u0438\u0441\u0430"}',1.79785440040128302575e+09);
INSERT INTO "fsm" VALUES('fsm:42:111:111:default:state','Form:age',1.79785440040128302575e+09);
INSERT INTO "fsm" VALUES('fsm:42:1:1:default:state','kept',1.79785440046695804599e+09);
CREATE TABLE leases (
	name TEXT NOT NULL, 
	holder TEXT NOT NULL, 
	expires_at DOUBLE NOT NULL, 
	PRIMARY KEY (name)
);
CREATE TABLE scores (
	chat_id BIGINT NOT NULL, 
	sender_id BIGINT NOT NULL, 
	name TEXT NOT NULL, 
	wins INTEGER NOT NULL, 
	throws INTEGER NOT NULL, 
	PRIMARY KEY (chat_id, sender_id)
);
INSERT INTO "scores" VALUES(-1001000000001,777,'Bob',1,1);
CREATE TABLE throws (
	chat_id BIGINT NOT NULL, 
	message_id BIGINT NOT NULL, 
	sender_id BIGINT NOT NULL, 
	emoji TEXT NOT NULL, 
	value INTEGER NOT NULL, 
	PRIMARY KEY (chat_id, message_id)
);
INSERT INTO "throws" VALUES(-1001000000001,4,777,'🎲',6);
CREATE TABLE updates (
	bot_id BIGINT NOT NULL, 
	update_id BIGINT NOT NULL, 
	received_at DOUBLE NOT NULL, 
	payload TEXT, 
	checksum BIGINT DEFAULT '0' NOT NULL, 
	claimed_until DOUBLE DEFAULT '0' NOT NULL, 
	failures INTEGER DEFAULT '0' NOT NULL, 
	finished BOOLEAN NOT NULL, remains TEXT, crashes INTEGER DEFAULT '0' NOT NULL, run_id BIGINT DEFAULT '0' NOT NULL, 
	PRIMARY KEY (bot_id, update_id)
);
INSERT INTO "updates" VALUES(42,1000,1.79822759014177918426e+09,NULL,3056214329,1.79822759514628815655e+09,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1001,1.7982275901738877296e+09,NULL,2218000950,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1002,1.7982275902034249305e+09,NULL,435511922,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1003,1.79822759022653484348e+09,NULL,674621312,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1004,1.79822759024400544167e+09,NULL,1165316248,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1005,1.79822759026157879833e+09,NULL,207083888,0.0,0,true,NULL,0,0);
INSERT INTO "updates" VALUES(42,1008,1.79822759030576634405e+09,'{"message": {"message_id": 1, "date": 1790000000, "from": {"id": 2, "is_bot": false, "first_name": "Ann"}, "text": "/mark", "chat": {"id": 2, "type": "private"}}, "update_id": 1008}',3434205679,0.0,0,false,'{"mark": "The handler tests.tutorial.test_mkdump.mark", "reported": false, "fsm_shared": {}, "calls": [{"method": "sendMessage", "params": {"chat_id": 2, "text": "waiting call"}, "files": {}}], "fsm": {}, "album": []}',0,2080214889893246669);
INSERT INTO "updates" VALUES(42,1006,1.79822759030554890635e+09,'{"message": {"message_id": 1, "date": 1790000000, "from": {"id": 1, "is_bot": false, "first_name": "Ann"}, "text": "/keep", "chat": {"id": 1, "type": "private"}}, "update_id": 1006}',72246069,0.0,0,true,'{"call": {"method": "sendMessage", "params": {"chat_id": 1, "text": "stored answer"}, "files": {}}, "fsm": {}, "reported": false}',0,0);
INSERT INTO "updates" VALUES(42,1007,1.7982275903057010174e+09,'{"message": {"message_id": 2, "date": 1790000000, "from": {"id": 1, "is_bot": false, "first_name": "Ann"}, "text": "/test left in the inbox", "chat": {"id": 1, "type": "private"}}, "update_id": 1007}',3930087600,0.0,0,false,NULL,0,0);
INSERT INTO "updates" VALUES(42,-4250035976037584,1.79822759032601380349e+09,'{"update_id": -4250035976037584, "job": {"key": "key:\"begun\"", "name": "tests.pipeline.test_jobs:say", "arguments": "{\"words\": \"begun job\"}", "tries": 0}}',0,0.0,0,false,NULL,0,0);
CREATE INDEX checkins_by_day ON checkins (day, time);
CREATE INDEX scores_by_rank ON scores (chat_id, wins DESC, throws, sender_id);
CREATE INDEX ix_updates_received_at ON updates (received_at);
CREATE INDEX ix_fsm_expires_at ON fsm (expires_at);
CREATE INDEX updates_unfinished ON updates (bot_id, received_at, update_id) WHERE payload IS NOT NULL;
CREATE INDEX bot_jobs_by_time ON bot_jobs (bot_id, due_at);
CREATE UNIQUE INDEX bot_failures_by_token ON bot_failures (bot_id, token);
CREATE INDEX bot_failures_by_cause ON bot_failures (bot_id, cause, is_money);
CREATE INDEX bot_failures_by_asked ON bot_failures (bot_id, asked);
CREATE INDEX bot_failures_by_run ON bot_failures (running_as);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('bot_failures',1);
COMMIT;
