import threading

from relaygate.gateway.file_service import DiskFolder
from tests.support.gateways import TESTER
from tests.support.waiting import until

SITE = """
    blocks:
      write: {type: memory_write, trg: F1, file: LOG.TXT, start: AF1, time: false, size: 100}
      read: {type: memory_read, trg: F2, file: LOG.TXT, start: AF2, index: -1}
      load: {type: parameter_file, trg: F8, file: PARAM.TXT}
      save: {type: parameter_file, trg: F3, file: PARAM.TXT, direction: save}
"""


async def test_records_go_to_the_data_directory_and_come_back(start):
    gateway = await start(SITE)
    await gateway.set("AF1", 812)
    await gateway.set("F1", 1)
    await until(lambda: gateway.value("write"))
    assert (gateway.data_dir / "files/LOG.TXT").read_bytes() == b"812;\r\n"
    await gateway.set("F2", 1)
    await until(lambda: gateway.value("AF2") == 812)


async def test_parameters_load_at_the_start_and_a_save_is_finished_by_the_stop(start, tmp_path):
    file = tmp_path / "data/files/PARAM.TXT"
    file.parent.mkdir(parents=True)
    file.write_text('{VB(100,101)="A"};')
    gateway = await start(SITE)
    await until(lambda: gateway.value("VB100") == 65)
    await gateway.set("VB101", 66)
    await gateway.set("F3", 1)
    await gateway.stop()
    assert file.read_text() == '{VB(100,101)="AB"};'


async def test_a_link_out_of_the_folder_is_not_followed(start, tmp_path):
    outside = tmp_path / "outside"
    outside.write_text("mine")
    (tmp_path / "data/files").mkdir(parents=True)
    (tmp_path / "data/files/LOG.TXT").symlink_to("../../outside")
    gateway = await start(SITE)
    await gateway.set("F1", 1)
    await until(lambda: "block write" in gateway.parts)
    assert (gateway.is_good("write"), outside.read_text()) == (False, "mine")


async def test_the_scan_goes_on_while_the_disk_hangs(start, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(DiskFolder, "append", lambda *_: released.wait())
    gateway = await start(SITE)
    await gateway.set("F1", 1)
    await gateway.scans(10)
    assert not gateway.value("write")
    released.set()
    await until(lambda: gateway.value("write"))


async def test_a_reload_while_the_first_record_waits_empties_no_file_again(start, monkeypatch):
    site = SITE.replace("size: 100", "mode: create")
    released, replace = threading.Event(), DiskFolder.replace
    monkeypatch.setattr(DiskFolder, "replace", lambda *given: (released.wait(), replace(*given)))
    gateway = await start(site)
    await gateway.write(TESTER, [("AF1", 1), ("F1", 1)])
    await gateway.set("F1", 0)
    await gateway.change_to(site)
    released.set()
    await gateway.write(TESTER, [("AF1", 2), ("F1", 1)])
    await gateway.stop()
    assert (gateway.data_dir / "files/LOG.TXT").read_text().split() == ["1;", "2;"]
