<!-- A guest with the device of vhost-device-osd@demo.service. Add your own disks and network. -->
<domain type='kvm' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <name>osd-demo</name>
  <memory unit='GiB'>2</memory>
  <!-- The daemon must be able to map the guest's memory. -->
  <memoryBacking>
    <source type='memfd'/>
    <access mode='shared'/>
  </memoryBacking>
  <os>
    <type arch='x86_64' machine='q35'>hvm</type>
  </os>
  <features>
    <acpi/>
  </features>
  <devices>
    <console type='pty'/>
  </devices>
  <!-- libvirt has no element for vhost-user-scsi, so the slot must be one that it leaves free. -->
  <qemu:commandline>
    <qemu:arg value='-chardev'/>
    <qemu:arg value='socket,id=osd,path=/run/osd/demo.sock'/>
    <qemu:arg value='-device'/>
    <qemu:arg value='vhost-user-scsi-pci,chardev=osd,disable-legacy=on,bus=pcie.0,addr=0x10'/>
  </qemu:commandline>
</domain>
